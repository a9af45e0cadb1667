// A proven call, when the link that proved it fails.
#include <gtest/gtest.h>

#include "tests/support/two_links.h"

namespace fectun::test {
namespace {

enum class Fault : uint8_t { kSilence, kNoCarrier, kDeleted };

struct Failing : TwoLinks {
  using TwoLinks::TwoLinks;

  // An application that is not bound sends from the address of the default route.
  void route_by(size_t link, bool bound) {
    host(0).default_route = link;
    if (!bound) out.header.key.source.address = uplink(link).endpoint.address;
  }
  void set(size_t link, Fault fault, bool failed, bool bound) {
    if (fault == Fault::kSilence) silent[link] = failed;
    if (fault == Fault::kNoCarrier) uplink(link).has_carrier = !failed;
    if (fault == Fault::kDeleted) {
      uplink(link).device = failed ? 0 : ++last_device;
      route_by(failed ? 1 - link : 0, bound);
    }
    host(0).announce_links();
  }

  uint32_t last_device = 10;
};

TEST(Migration, PullingEitherLinkForTwoMinutesLosesNothingAndChangesNoSource) {
  for (int choice = 0; choice < 12; ++choice) {
    SCOPED_TRACE(choice);
    const auto fault = static_cast<Fault>(choice % 3);
    const size_t link = choice / 3 % 2;
    const bool bound = choice >= 6;
    Failing bed({30ms, 30ms, choice % 2 == 0});
    bed.out.is_rtp = bed.back.is_rtp = choice % 4 != 2;
    const FlowKey proven = bed.out.header.key;
    const Time start = bed.start_call();

    bed.set(link, fault, true, bound);
    bed.talk(120s);
    EXPECT_EQ(bed.out.last_received.key, proven);
    EXPECT_EQ(bed.back.last_received.key, bed.out.header.key.reversed());
    EXPECT_EQ(bed.host(0).device.last_delivered_at,
              bed.uplink(fault == Fault::kSilence ? 0 : 1 - link).device);
    EXPECT_TRUE(bed.host(0).device.holds(proven.source.address));

    bed.set(link, fault, false, bound);
    bed.talk(2s);
    for (const int side : {0, 1}) {
      EXPECT_EQ(bed.link(side, 0).state, LinkState::kActive);
      EXPECT_EQ(bed.link(side, 1).state, LinkState::kStandby);
    }
    bed.talk(20s);
    bed.run_for(200ms);
    EXPECT_EQ(bed.host(0).device.last_delivered_at, bed.uplink(0).device);
    for (const Call* call : {&bed.out, &bed.back})
      EXPECT_EQ(call->lost(start) + call->bypassed(start) + call->duplicates, 0U);
  }
}

TEST(Migration, ADefaultRouteThatMovesChangesNoSource) {
  Failing bed;
  const FlowKey proven = bed.out.header.key;
  const Time start = bed.start_call();
  bed.route_by(1, false);
  bed.talk(30s);
  bed.run_for(200ms);
  EXPECT_EQ(bed.out.last_received.key, proven);
  EXPECT_EQ(bed.out.lost(start) + bed.out.bypassed(start) + bed.back.lost(start), 0U);
}

TEST(Migration, ALinkThatGetsAnotherAddressChangesNoSource) {
  for (const bool deleted : {false, true}) {
    Failing bed;
    const FlowKey proven = bed.out.header.key;
    const Time start = bed.start_call();
    if (deleted) bed.set(0, Fault::kDeleted, true, false);
    bed.talk(3s);
    bed.uplink(0).endpoint.address = *Address::parse("192.0.2.77");
    bed.set(0, deleted ? Fault::kDeleted : Fault::kSilence, false, false);
    bed.route_by(0, false);
    bed.talk(60s);
    bed.run_for(200ms);
    EXPECT_EQ(bed.link(1, 0).state, LinkState::kActive);
    EXPECT_EQ(bed.out.last_received.key, proven);
    EXPECT_EQ(bed.back.last_received.key, bed.out.header.key.reversed());
    EXPECT_EQ(bed.out.lost(start) + bed.out.bypassed(start) + bed.back.lost(start), 0U);
  }
}

TEST(Migration, AnAddressThatFloatsAwayFromAWorkingLinkIsLetGo) {
  Failing bed;
  const Address floating = *Address::parse("192.0.2.50");
  const auto announce = [&](std::vector<Address> more) {
    more.push_back(bed.uplink(0).endpoint.address);
    bed.host(0).engine().set_devices(
        {{"link1", {1, true, more}}, {"link2", {2, true, {bed.uplink(1).endpoint.address}}}},
        bed.now());
  };
  announce({floating});
  bed.out.header.key.source.address = floating;
  bed.out.talk(1s);
  ASSERT_TRUE(bed.host(0).device.holds(floating));
  announce({});
  bed.out.talk(1s);
  EXPECT_FALSE(bed.host(0).device.holds(floating));
}

TEST(Migration, RepliesFollowARouterThatMasqueradesTheFlowAnew) {
  Failing bed;
  const FlowKey proven = bed.out.header.key;
  const FlowKey inside{{*Address::parse("10.0.0.7"), 4000}, proven.destination};
  bed.host(0).device.connections = {{inside, proven.reversed()}};
  const Time start = bed.start_call();
  EXPECT_FALSE(bed.host(0).device.holds(proven.source.address));

  bed.set(0, Fault::kDeleted, true, false);
  bed.out.header.key.source.port = 61234;
  bed.host(0).device.connections.clear();
  std::map<FlowKey, size_t> heard;
  bed.host(0).on_receive = [&](const UdpPacket& packet, bool) { ++heard[packet.key]; };
  bed.back.talk(80ms);
  bed.host(0).device.connections = {{inside, bed.out.header.key.reversed()}};
  bed.talk(5s);
  bed.run_for(200ms);
  EXPECT_EQ(bed.out.last_received.key, proven);
  EXPECT_EQ(heard, (std::map<FlowKey, size_t>{{bed.out.header.key.reversed(), 254}}));
  EXPECT_EQ(bed.out.lost(start), 0U);
}

TEST(Migration, AProofLapsesIfTheTunnelWorksOnItsLinkAndItsProbesDoNot) {
  for (const bool after_outage : {false, true}) {
    Failing bed;
    bed.start_call();
    bed.silent[0] = after_outage;
    bed.talk(10s);
    const Time fault = bed.now();
    bed.filter = [](const sim::Transit& transit) { return !is_probe(transit); };
    bed.talk(3s);
    for (const Call* call : {&bed.out, &bed.back})
      EXPECT_LT(last_sent(*call, false), fault + (after_outage ? 1500ms : 1s));
    EXPECT_FALSE(bed.host(0).device.holds(bed.out.header.key.source.address));
  }
}

TEST(Migration, ACallGoesDirectlyIfOnlyTheTunnelIsBlockedOnItsLink) {
  Failing bed({.metered = true});
  const Time start = bed.start_call();
  bed.filter = [](const sim::Transit& transit) {
    return transit.bypassed || transit.links[0] == 1;
  };
  bed.talk(20s);
  bed.run_for(200ms);
  for (const Call* call : {&bed.out, &bed.back}) {
    EXPECT_LT(last_sent(*call, false), start + 5s);
    EXPECT_EQ(call->lost(start), 0U);
  }
}

TEST(Migration, ADeadPeerIsLeftAsSoonAsWithOneLink) {
  Failing bed({.metered = true});
  const Time start = bed.start_call();
  bed.host(1).kill();
  bed.talk(3s);
  bed.run_for(200ms);
  EXPECT_EQ(bed.out.lost(start + 900ms), 0U);
}

TEST(Migration, ACallWithoutItsLinkOutlastsAHoldAndAnOutageOfTheOther) {
  for (const Fault fault : {Fault::kSilence, Fault::kDeleted}) {
    for (const Duration outage : {0ms, 700ms, 1000ms, 5000ms}) {
      Failing bed({.metered = true});
      const FlowKey proven = bed.out.header.key;
      bed.start_call();
      bed.set(0, fault, true, false);
      bed.talk(5s);
      bed.silent[1] = true;
      bed.talk(outage);
      bed.silent[1] = false;
      if (outage == 0ms) bed.run_for(3min);
      const Time since = bed.now() + (outage == 0ms ? 0s : 1s);
      bed.talk(30s);
      bed.run_for(200ms);
      EXPECT_EQ(bed.out.lost(since) + bed.back.lost(since) + bed.out.bypassed(since), 0U)
          << outage.count();
      EXPECT_EQ(bed.out.last_received.key, proven);
    }
  }
}

TEST(Migration, ACallWithoutItsLinkOutlastsASpikeOnTheOther) {
  for (const Duration before : {200ms, 5000ms}) {
    Failing bed;
    bed.start_call();
    bed.set(0, Fault::kSilence, true, false);
    bed.talk(before);
    for (const int side : {0, 1}) bed.path_from(side, 1).options().delay = 150ms;
    const Time since = bed.now() + 1500ms;
    bed.talk(40s);
    bed.run_for(1s);
    EXPECT_EQ(bed.out.lost(since) + bed.back.lost(since), 0U) << before.count();
  }
}

TEST(Migration, ARouteThatFlickersDuringAnOutageChangesNoSource) {
  Failing bed;
  const Time start = bed.start_call();
  bed.silent[0] = true;
  for (int flicker = 0; flicker < 3; ++flicker) {
    bed.route_by(0, false);
    bed.talk(8s);
    bed.route_by(1, false);
    bed.talk(40ms);
  }
  bed.run_for(200ms);
  EXPECT_EQ(bed.out.lost(start) + bed.out.bypassed(start), 0U);
}

TEST(Migration, AnotherSocketWithTheSamePortKeepsItsOwnSource) {
  for (const char* source : {"203.0.113.1", "10.9.9.9"}) {
    Failing bed;
    bed.start_call();
    const std::array<uint8_t, 4> other_payload{255, 255, 255, 255};
    UdpPacket other{bed.out.header.key, 0, 64, other_payload};
    other.key.source.address = *Address::parse(source);
    size_t intact = 0;
    bed.host(1).on_receive = [&](const UdpPacket& packet, bool) {
      intact += packet.key == other.key && packet.payload.size() == other_payload.size() ? 1 : 0;
    };
    for (int round = 0; round < 100; ++round) {
      bed.host(0).default_route = 1;
      bed.host(0).send(other);
      bed.host(0).default_route = 0;
      bed.talk(20ms);
    }
    bed.run_for(200ms);
    EXPECT_GE(intact, 99U) << source;
    EXPECT_EQ(bed.back.last_received.key, bed.out.header.key.reversed());
  }
}

TEST(Migration, NothingIsKeptOnceTheCallHasEnded) {
  Failing bed;
  const FlowKey proven = bed.out.header.key;
  bed.start_call();
  bed.set(0, Fault::kDeleted, true, false);
  bed.talk(5s);
  bed.run_for(11min);
  const sim::Device& device = bed.host(0).device;
  EXPECT_FALSE(device.holds(proven.source.address));
  EXPECT_FALSE(device.takes(bed.out.header.key, bed.uplink(1).device));
  EXPECT_FALSE(device.has_migrated(bed.out.header.key, bed.uplink(1).device));
}

}  // namespace
}  // namespace fectun::test
