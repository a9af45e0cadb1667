// With two links, all of a call outlives its own: its holds, its new ports and its RTCP.
#include <gtest/gtest.h>

#include "tests/support/two_links.h"

namespace fectun::test {
namespace {

TEST(Outage, LateInAHoldCostsNothing) {
  for (const Duration before : {5s, 12s, 70s, 400s}) {
    for (const Duration after : {100ms, 2000ms, 40000ms}) {
      TwoLinks bed({.metered = true});
      bed.start_call();
      bed.run_for(before);
      bed.silent[0] = true;
      bed.run_for(after);
      const Time resumed = bed.now();
      bed.talk(5s);
      bed.run_for(200ms);
      for (const Call* call : {&bed.out, &bed.back})
        EXPECT_LE(call->lost(resumed), 1U) << before.count() << ' ' << after.count();
    }
  }
}

TEST(Outage, CallsThatHaveEndedAreForgotten) {
  TwoLinks bed;
  bed.start_call();
  bed.run_for(11min);
  EXPECT_FALSE(bed.host(0).device.takes(bed.out.header.key));
  EXPECT_FALSE(bed.host(1).device.takes(bed.back.header.key));
}

TEST(Outage, ACallThatMovesToOtherPortsIsCarried) {
  for (const bool is_rtp : {true, false}) {
    TwoLinks bed({.metered = true});
    bed.start_call();
    bed.silent[0] = true;
    bed.talk(3s);
    Call out(bed, 0, 10020);
    Call back(bed, 1, 10020);
    out.is_rtp = back.is_rtp = is_rtp;
    for (int round = 0; round < 1500; ++round) {
      back.send();
      out.talk(20ms);
      if (round == 1000) bed.silent[0] = false;
    }
    bed.run_for(200ms);
    for (const Call* call : {&out, &back}) {
      EXPECT_LE(call->lost(), 4U);
      EXPECT_EQ(call->last_received.key, call->header.key);
      EXPECT_EQ(call->duplicates + call->probes, 0U);
    }
  }
}

TEST(Outage, NothingIsPresumedWhileTheLinkWorksOrForPortsThatThePeerExcludes) {
  TwoLinks bed({.adjust = [](Proving& hosts) {
    std::vector<Rule>& rules = hosts.host(1).policy.rules;
    Rule& rule = *rules.emplace(rules.begin());
    rule.ports = {{22, 22}};
    rule.exclude = true;
  }});
  bed.start_call();
  Call neighbours(bed, 0, 10020);
  bed.filter = [&](const sim::Transit& transit) {
    return !bed.silent[transit.links[0]] && transit.key.destination.port != 10020;
  };
  Call excluded(bed, 0, 22);
  for (int round = 0; round < 500; ++round) {
    bed.silent[0] = round >= 250;
    neighbours.send();
    if (round > 300) excluded.send();
    bed.talk(20ms);
  }
  EXPECT_EQ(neighbours.lost(), neighbours.packets.size());
  EXPECT_EQ(excluded.lost(), excluded.packets.size());
}

TEST(Outage, ANeighboursNewCallIsNotPresumedToBeOursOnceWeHaveLeftTheirNat) {
  TwoLinks bed;
  bed.start_call();
  bed.silent[0] = true;
  bed.talk(3s);
  Call neighbours(bed, 1, 10020);
  for (int round = 0; round < 250; ++round) {
    neighbours.send();
    bed.talk(20ms);
    ASSERT_FALSE(bed.host(1).device.takes(neighbours.header.key));
  }
}

TEST(Outage, APresumedFlowIsLetGoIfItIsAnsweredDirectly) {
  TwoLinks bed;
  bed.start_call();
  bed.silent[0] = true;
  bed.talk(3s);
  Call moved(bed, 0, 10020);
  moved.prove();
  bed.host(0).engine().handle_direct_packet(moved.header.key.reversed(), bed.host(0).clock());
  moved.talk(2s);
  EXPECT_FALSE(bed.host(0).device.takes(moved.header.key));
}

TEST(Outage, RtcpIsCarried) {
  for (const auto& [from, reports_before] : {std::pair(0, 1), {0, 3}, {1, 1}, {1, 3}}) {
    TwoLinks bed({.metered = true});
    int heard = 0;
    bed.host(1 - from).on_receive = [&, others = bed.host(1 - from).on_receive](
                                        const UdpPacket& packet, bool bypassed) {
      heard += packet.payload.size() == 52 && packet.key.destination.port == 10001 ? 1 : 0;
      others(packet, bypassed);
    };
    const std::array<uint8_t, 52> report{0x81, 200, 0, 12};
    FlowKey key = (from == 0 ? bed.out : bed.back).header.key;
    key.source.port = key.destination.port = 10001;
    for (int sent = 0; sent < 10; ++sent) {
      bed.talk(2500ms);
      bed.silent[0] = sent >= reports_before;
      bed.talk(2500ms);
      bed.host(from).send({key, 0, 64, report});
    }
    bed.run_for(200ms);
    EXPECT_EQ(heard, 10) << from << ' ' << reports_before;
  }
}

TEST(Links, OneWhoseDatagramsLeaveByAnotherIsShown) {
  TwoLinks bed;
  bed.start_call();
  for (const bool is_misrouted : {true, false}) {
    bed.filter = [&](const sim::Transit& transit) {
      if (transit.from == 0 && !transit.bypassed) {
        bed.host(0).engine().handle_exit(transit.key.destination, transit.bytes,
                                         bed.uplink(is_misrouted ? 0 : transit.links[0]).device);
      }
      return true;
    };
    bed.talk(2s);
    EXPECT_EQ(bed.link(0, 0).state, LinkState::kActive);
    EXPECT_EQ(bed.link(0, 1).state, is_misrouted ? LinkState::kMisrouted : LinkState::kStandby);
  }
}

TEST(Links, AVpnThatOneOfThemGoesThroughIsNotTaken) {
  TwoLinks bed;
  bed.host(0).device.overlay = bed.uplink(1).device;
  std::array<uint8_t, 256> data{4};
  const FlowKey vpn{{bed.out.header.key.source.address, 20000},
                    {bed.out.header.key.destination.address, 20000}};
  for (uint8_t round = 0; round < 200; ++round) {
    data[8] = round;
    bed.host(0).send({vpn, 0, 64, data});
    bed.talk(20ms);
    ASSERT_FALSE(bed.host(0).device.takes(vpn));
  }
  EXPECT_EQ(bed.cause(), BypassReason::kCarriesTunnel);
  EXPECT_TRUE(bed.host(0).device.takes(bed.out.header.key));
}

}  // namespace
}  // namespace fectun::test
