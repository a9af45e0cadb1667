// Strangers, replays, and peers that abuse a valid key.
#include <gtest/gtest.h>

#include <nlohmann/json.hpp>

#include <random>

#include "tests/support/call.h"
#include "tests/support/rogue_peer.h"
#include "tunnel/daemon/snapshot.h"

namespace fectun::test {
namespace {

const Endpoint kStranger{*Address::parse("203.0.113.66"), 666};
constexpr std::array<uint8_t, 1400> kPayload{};

wire::DataFrame data(wire::FlowId flow, uint16_t sequence, size_t size = 10) {
  return {flow, sequence, true, std::nullopt, 0, Bytes(kPayload).first(size)};
}

TEST(Strangers, GetNothingDeliveredAndNoReplyFromForgedReplayedOrCutDatagrams) {
  sim::Testbed bed({}, {}, {}, 1);
  std::vector<sim::Transit> recorded;
  bed.filter = [&](sim::Transit& transit) {
    if (transit.from == 0 && !transit.bypassed) recorded.push_back(transit);
    EXPECT_NE(transit.key.destination, kStranger);
    return true;
  };
  bed.connect();
  int lines = 0;
  bed.host(1).on_log = [&](Severity, std::string_view) { ++lines; };
  Call call(bed);
  call.prove();
  std::mt19937 random(1);
  for (int round = 0; round < 200; ++round) {
    call.talk(20ms);
    for (int i = 0; i < 100; ++i) {
      sim::Transit copy = recorded[i == 0 ? 0 : random() % recorded.size()];
      copy.key.source = kStranger;
      if (i % 4 == 1) copy.bytes[random() % copy.bytes.size()] ^= 1 << random() % 8;
      if (i % 4 == 2) copy.bytes.resize(random() % copy.bytes.size());
      if (i % 4 == 3) std::ranges::generate(copy.bytes, std::ref(random));
      bed.inject(copy, 11ms);
    }
  }
  bed.run_for(100ms);
  EXPECT_EQ(call.lost() + call.duplicates + call.corrupt + call.bypassed(), 0U);
  EXPECT_EQ(bed.host(1).peer().counters().handshakes, 1U);
  EXPECT_EQ(bed.host(1).status().endpoint, bed.host(0).endpoint);
  EXPECT_LE(lines, 1);
}

TEST(Strangers, AReplayedInitiationEarnsFewSmallRepliesAndMovesNothing) {
  sim::Testbed bed({}, {}, {}, 1);
  std::optional<sim::Transit> initiation;
  size_t replies = 0;
  bed.filter = [&](sim::Transit& transit) {
    if (!initiation) initiation = transit;
    if (transit.key.destination == kStranger) {
      ++replies;
      EXPECT_LE(transit.bytes.size(), initiation->bytes.size());
    }
    return true;
  };
  bed.connect();
  bed.host(1).start();  // and so forgets that it has seen it
  bed.run_for(5s);
  initiation->key.source = kStranger;
  Call call(bed, 1);
  call.prove();
  for (int i = 0; i < 2000; ++i) {
    bed.inject(*initiation, 0ms);
    call.talk(1ms, 1ms);
  }
  bed.run_for(100ms);
  EXPECT_GE(replies, 1U);
  EXPECT_LE(replies, 21U);
  EXPECT_EQ(call.lost() + call.bypassed(), 0U);
}

TEST(Strangers, OldInitiationsReplayedAfterARestartDoNotDisplaceTheRealOne) {
  sim::Testbed bed({}, {}, {}, 1);
  std::map<std::vector<uint8_t>, sim::Transit> recorded;
  bed.filter = [&](sim::Transit& transit) {
    recorded[transit.bytes] = transit;
    return false;
  };
  bed.host(0).start();
  bed.run_for(100s);
  ASSERT_GT(recorded.size(), 30U);

  // All arrive between our response and its confirmation.
  bed.filter = {};
  for (const int index : {0, 1}) bed.host(index).start();
  for (auto& [bytes, transit] : recorded) {
    transit.key.source = kStranger;
    bed.inject(transit, 15ms);
  }
  bed.run_for(50ms);
  EXPECT_TRUE(bed.host(0).peer().is_up() && bed.host(1).peer().is_up());
  EXPECT_EQ(bed.host(1).status().endpoint, bed.host(0).endpoint);
}

TEST(Strangers, OneWhoKnowsOurPublicKeyCostsBoundedWork) {
  RoguePeer rogue;
  rogue.datagrams.clear();
  for (int i = 0; i < 1000; ++i)
    rogue.send_raw(rogue.wrap_initiation(std::vector<uint8_t>(116, 9)));
  EXPECT_GE(rogue.engine().status(rogue.now()).handshakes_throttled, 900U);
  EXPECT_TRUE(rogue.datagrams.empty());
}

TEST(RoguePeers, CannotInjectOtherPortsOrDestinations) {
  RoguePeer rogue;
  wire::FlowId id = 0;
  for (wire::OpenFrame open : {RoguePeer::open(0, "127.0.0.1"), RoguePeer::open(0, "192.0.2.1", 53),
                               RoguePeer::open(0, "192.0.2.1", 10000, "127.0.0.1"),
                               RoguePeer::open(0, "192.0.2.1", 10000, "224.0.0.1"),
                               RoguePeer::open(0, "2001:db8::1", 10000, "198.51.100.1")}) {
    open.flow = ++id;
    rogue.send(rogue.proven(open), data(id, 0));
  }
  rogue.send(data(77, 0));
  EXPECT_TRUE(rogue.delivered.empty());
  EXPECT_EQ(rogue.status().counters.flows_refused, 5U);
  rogue.send(rogue.proven(RoguePeer::open(9)), data(9, 0), data(9, 0));
  EXPECT_EQ(rogue.delivered.size(), 1U);
}

TEST(RoguePeers, CannotMakeUsHoldUnboundedMemory) {
  RoguePeer rogue;
  // Each flow holds one large packet behind a gap of a thousand.
  for (wire::FlowId id = 0; id < 400; ++id)
    rogue.send(rogue.proven(RoguePeer::open(id)), data(id, 1000, 1400));
  const PeerStatus status = rogue.status();
  EXPECT_GT(status.counters.over_limit, 0U);
  const auto accepted =
      std::ranges::count(status.flows, wire::Verdict::kAccepted, &FlowStatus::verdict);
  EXPECT_LE(static_cast<size_t>(accepted) * fec::PacketWindow::kMaxCapacity * 1400,
            kMaxBufferedBytes);
  EXPECT_LE(rogue.log_lines.size(), 2U);
}

TEST(RoguePeers, UnknownFramesFlagsAndFieldsAreSkipped) {
  RoguePeer rogue;
  rogue.send(rogue.proven(RoguePeer::open(1)));
  rogue.send_frames(std::vector<uint8_t>{0x1e, 2, 0xff, 0xff, 0x80, 1, 1, 0, 0, 42});
  EXPECT_EQ(rogue.delivered.size(), 1U);
  std::vector<uint8_t> greeting = wire::encode({.flags = ~0U << 8, .index = 2, .instance = 1});
  greeting.resize(greeting.size() + 30);
  rogue.datagrams.clear();
  rogue.send_raw(rogue.make_initiation(greeting));
  EXPECT_EQ(rogue.datagrams.size(), 1U);
}

TEST(OtherReleases, AreAnsweredButGetNoKeysAndTheEndToUpgradeIsNamed) {
  for (const int version : {wire::kVersion - 1, wire::kVersion + 1}) {
    RoguePeer rogue;
    rogue.send(wire::GoodbyeFrame{});
    rogue.datagrams.clear();
    rogue.log_lines.clear();
    for (int i = 0; i < 3; ++i)
      rogue.send_raw(rogue.make_initiation(
          wire::encode({.version = static_cast<uint8_t>(version), .index = 2, .instance = 2})));
    EXPECT_EQ(rogue.datagrams.size(), 3U);
    rogue.confirm(rogue.datagrams.back());
    EXPECT_EQ(rogue.status().state, PeerState::kDown);
    EXPECT_EQ(rogue.status().other_version, version);
    Snapshot snapshot;
    snapshot.engine.peers = {rogue.status()};
    EXPECT_EQ(nlohmann::json::parse(to_json(snapshot))["peers"][0]["needs_upgrade"]["end"],
              version < wire::kVersion ? "peer" : "this_host");
    ASSERT_EQ(rogue.log_lines.size(), 1U);
    EXPECT_TRUE(
        rogue.log_lines[0].ends_with(version < wire::kVersion ? "on the peer" : "on this host"));

    rogue.send_raw(rogue.make_initiation(wire::encode({.index = 3, .instance = 3})));
    rogue.confirm(rogue.datagrams.back());
    EXPECT_EQ(rogue.status().state, PeerState::kUp);
    EXPECT_FALSE(rogue.status().other_version);
  }
}

}  // namespace
}  // namespace fectun::test
