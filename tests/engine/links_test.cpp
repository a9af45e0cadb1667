// The tunnel over several links: which carries what, and what that costs.
#include <gtest/gtest.h>

#include "tests/support/rogue_peer.h"
#include "tests/support/two_links.h"

namespace fectun::test {
namespace {

void expect_whole(TwoLinks& bed, Time since) {
  bed.run_for(500ms);
  for (const Call* call : {&bed.out, &bed.back}) {
    EXPECT_EQ(call->lost(since), 0U);
    EXPECT_EQ(call->bypassed(since), 0U);
    EXPECT_EQ(call->duplicates + call->corrupt, 0U);
  }
}

TEST(Links, OutagesOfAnyLengthOnOneLinkLoseNothingAndKeepTheDeadline) {
  for (uint64_t seed = 1; seed <= 12; ++seed) {
    SCOPED_TRACE(seed);
    const Duration delay = 1ms + 29ms * static_cast<int>(seed % 3) / 2;
    TwoLinks bed({delay, delay, seed % 2 == 0, seed});
    const Time start = bed.start_call();
    for (int outage = 0; outage < 10; ++outage) {
      bool& silent = bed.silent[bed.dice() % 2];
      bed.run_for(1ms * (bed.dice() % 20));
      silent = true;
      bed.talk(20ms * (1 << bed.dice() % 9));
      silent = false;
      bed.talk(2s);
    }
    expect_whole(bed, start);
    EXPECT_LE(std::max(bed.out.longest_delay(), bed.back.longest_delay()), delay + 100ms);
    EXPECT_EQ(bed.out.out_of_order + bed.back.out_of_order, 0U);
  }
}

TEST(Links, EverySchemeButNoneIsBridged) {
  for (const Protection& protection : {fixed(1, 1), scheme(Scheme::kConservative),
                                       scheme(Scheme::kAdaptive), scheme(Scheme::kNone)}) {
    TwoLinks bed({.adjust = [&](Proving& hosts) {
      for (const int side : {0, 1}) hosts.host(side).policy.rules[0].protection = protection;
    }});
    const Time start = bed.start_call();
    bed.silent[0] = true;
    bed.talk(3s);
    bed.run_for(200ms);
    EXPECT_EQ(bed.out.lost(start) > 0, protection.scheme == Scheme::kNone);
    EXPECT_EQ(bed.out.lost(start + 700ms), 0U) << name_of(protection.scheme);
  }
}

TEST(Links, AMeteredLinkCarriesVoiceOnlyWhileTheOtherIsInTrouble) {
  TwoLinks bed({40ms, 5ms, true});
  bed.start_call();
  const auto share_of = [&](Duration duration) {
    const uint64_t before = bed.bytes_on(1);
    bed.talk(duration);
    return static_cast<double>(bed.bytes_on(1) - before) / (2 * 200 * 50 * to_seconds(duration));
  };
  EXPECT_LT(share_of(60s), 0.01);
  EXPECT_EQ(bed.link(1, 1).counters.packets_saved, 0U);
  bed.silent[0] = true;
  EXPECT_GT(share_of(10s), 1);
  bed.silent[0] = false;
  bed.talk(1500ms);
  EXPECT_LT(share_of(60s), 0.01);
  for (const int side : {0, 1}) {
    EXPECT_TRUE(bed.link(side, 1).metered);
    EXPECT_NEAR(static_cast<double>(bed.link(side, 1).counters.packets_saved), 500, 40);
  }
}

TEST(Links, AnIdleMeteredLinkTakesUnderAMegabyteADay) {
  for (const char* fault :
       {"none", "it is silent", "the peer is off", "both ends call", "it came up first"}) {
    TwoLinks bed({.metered = true, .adjust = [&](Proving& hosts) {
                    if (fault == std::string("both ends call"))
                      hosts.host(1).policy.peers[0].endpoints = {{"192.0.2.1"}};
                  }});
    if (fault == std::string("it came up first")) {
      bed.silent[0] = true;
      bed.host(0).start();
      bed.run_for(5s);
    }
    size_t bytes = 0;
    bed.filter = [&](const sim::Transit& transit) {
      bytes += transit.links[0] == 1 ? transit.wire_size() : 0;
      return transit.links[0] == 0 || fault != std::string("it is silent");
    };
    if (fault == std::string("the peer is off")) bed.host(1).kill();
    bed.run_for(10min);
    bytes = 0;
    bed.run_for(1h);
    EXPECT_LT(24 * bytes, 700'000U) << fault;
    EXPECT_GT(bytes, 0U) << fault;
  }
}

TEST(Links, TheFasterCarriesTheCallAndTheSlowerAddsNoDelay) {
  for (const auto& [first, second] : {std::pair(10ms, 150ms), std::pair(150ms, 10ms)}) {
    TwoLinks bed({first, second});
    bed.talk(2s);
    const Time start = bed.now();
    bed.talk(20s);
    expect_whole(bed, start);
    EXPECT_EQ(bed.out.longest_delay(start), 10ms);
    EXPECT_EQ(bed.back.longest_delay(start), 10ms);
  }
}

TEST(Links, AFarSlowerLinkStillBridgesAnOutage) {
  TwoLinks bed({10ms, 200ms, true});
  const Time start = bed.start_call();
  bed.silent[0] = true;
  bed.talk(3s);
  bed.silent[0] = false;
  bed.talk(3s);
  expect_whole(bed, start);
}

TEST(Links, ALongOneThatFailsAsItTakesTheCallBackDelaysNothingPastTheDeadline) {
  TwoLinks bed({80ms, 30ms, true});
  bed.start_call();
  bed.silent[0] = true;
  bed.talk(2s);
  bed.silent[0] = false;
  while (bed.link(0, 0).state != LinkState::kActive) bed.talk(20ms);
  bed.silent[0] = true;
  const Time start = bed.now();
  bed.talk(2s);
  expect_whole(bed, start);
  EXPECT_LE(bed.out.longest_delay(start), 80ms + 100ms);
}

TEST(Links, OneThatReturnsJustAsTheOtherFailsLosesNothing) {
  for (const bool metered : {false, true}) {
    TwoLinks bed({10ms, 30ms, metered});
    bed.start_call();
    bed.silent[1] = true;
    bed.talk(10s);
    ASSERT_EQ(bed.link(0, 1).state, LinkState::kDown);
    const Time start = bed.now();
    std::swap(bed.silent[0], bed.silent[1]);
    bed.talk(3s);
    expect_whole(bed, start);
  }
}

TEST(Links, TwoOfLikeQualityDoNotTakeTurns) {
  for (uint64_t seed = 1; seed <= 4; ++seed) {
    TwoLinks bed({22ms, 20ms, false, seed});
    for (const size_t link : {0, 1}) {
      for (const int side : {0, 1}) bed.path_from(side, link).options().jitter = 15ms;
    }
    bed.filter = [&](sim::Transit&) { return !bed.chance(0.01); };
    int turns = 0;
    for (LinkState state = bed.link(0, 0).state; bed.out.packets.size() < 15000; bed.talk(500ms))
      turns += std::exchange(state, bed.link(0, 0).state) != bed.link(0, 0).state ? 1 : 0;
    EXPECT_LE(turns, 1) << seed;
  }
}

TEST(Links, OneEarlyBurstDoesNotUnseatTheFirst) {
  TwoLinks bed;
  bed.start_call();
  bed.silent[0] = true;
  bed.talk(200ms);
  bed.silent[0] = false;
  bed.talk(10s);
  for (const int side : {0, 1}) EXPECT_EQ(bed.link(side, 0).state, LinkState::kActive);
}

TEST(Links, AStallWhileTheyAreFirstMeasuredDoesNotUnseatTheFirst) {
  constexpr Duration kDelay = 30ms;
  for (uint64_t seed = 1; seed <= 150; ++seed) {
    std::mt19937_64 dice(seed);
    const Time from = sim::Testbed::kStart + (dice() % 400) * 1ms;
    const Time until = from + (dice() % 400) * 1ms;
    const auto stall = [=](Proving& bed) {
      bed.filter = [=, &bed](const sim::Transit& transit) {
        const bool is_held = bed.now() + kDelay > from && bed.now() + kDelay < until;
        if (is_held) bed.inject(transit, until - bed.now());
        return !is_held;
      };
    };
    TwoLinks bed({kDelay, kDelay, false, seed, stall});
    stall(bed);
    bed.run_for((dice() % 2) * 3s);
    bed.talk(5s);
    for (const int side : {0, 1}) EXPECT_EQ(bed.link(side, 0).state, LinkState::kActive) << seed;
  }
}

// The call stays proven on the first link, whose tunnel probes must not make it seem silent.
TEST(Links, TheFirstIsNormalAgainOnceItIsAsGood) {
  TwoLinks bed({60ms, 20ms});
  bed.talk(5s);
  for (const int side : {0, 1}) {
    EXPECT_EQ(bed.link(side, 1).state, LinkState::kActive);
    bed.path_from(side, 0).options().delay = 22ms;
  }
  bed.talk(30s);
  for (const int side : {0, 1}) EXPECT_EQ(bed.link(side, 0).state, LinkState::kActive);
}

TEST(Links, ALossyOneGivesWayToACleanOne) {
  TwoLinks bed;
  bed.filter = [&](const sim::Transit& transit) {
    return transit.links[0] == 1 || !bed.chance(0.1);
  };
  bed.talk(20s);
  EXPECT_EQ(bed.link(0, 1).state, LinkState::kActive);
  EXPECT_EQ(bed.link(1, 1).state, LinkState::kActive);
}

TEST(Links, ACongestedOneIsBackedOffByItself) {
  TwoLinks bed({.metered = true});
  const Time start = bed.start_call();
  bed.path_from(0).options().bits_per_second = 85'000;
  std::array<int, 2> congested{};
  for (int look = 0; look < 100; ++look) {
    bed.talk(100ms);
    for (const size_t link : {0, 1}) congested[link] += bed.link(0, link).congested ? 1 : 0;
  }
  EXPECT_GT(congested[0], 10);
  EXPECT_EQ(congested[1], 0);
  bed.run_for(500ms);
  EXPECT_EQ(bed.out.lost(start), 0U);
}

TEST(Links, EachHasItsOwnMtu) {
  TwoLinks bed;
  bed.filter = [&](const sim::Transit& transit) {
    return !bed.silent[transit.links[0]] && (transit.links[0] == 0 || transit.wire_size() <= 1400);
  };
  const Time start = bed.start_call();
  bed.talk(3s, 1350);
  EXPECT_EQ(bed.link(0, 1).path_mtu, 1360U);
  EXPECT_GT(bed.link(0, 0).path_mtu, 1400U);
  bed.silent[0] = true;
  bed.talk(2s, 1350);
  expect_whole(bed, start);
}

TEST(Links, BothEndsMayHaveSeveralAndAnyOneMayFail) {
  for (const bool both_call : {false, true}) {
    TwoLinks bed({.adjust = [&](Proving& hosts) {
      for (int link = 0; link < 2; ++link) hosts.add_link(1, false);
      hosts.host(0).policy.peers[0].endpoints.push_back(
          {hosts.host(1).uplinks[1].endpoint.address.text()});
      if (both_call) hosts.host(1).policy.peers[0].endpoints = {{"192.0.2.1"}};
    }});
    const Time start = bed.start_call();
    bed.talk(5s);
    for (const int side : {0, 1}) EXPECT_EQ(bed.host(side).status().links.size(), 4U) << both_call;
    for (int fault = 0; fault < 4; ++fault) {
      bed.filter = [=](const sim::Transit& transit) {
        return transit.links[fault / 2] != static_cast<size_t>(fault % 2);
      };
      bed.talk(4s);
      bed.filter = {};
      bed.talk(2s);
    }
    expect_whole(bed, start);
  }
}

TEST(Links, APeersSecondEndpointStandsInForItsFirst) {
  sim::Testbed bed(one_way(10ms), one_way(10ms), {}, 1);
  for (int link = 0; link < 2; ++link) bed.add_link(1, false);
  bed.host(1).policy.links.clear();
  bed.host(0).policy.peers[0].endpoints.push_back({bed.host(1).uplinks[1].endpoint.address.text()});
  bed.connect();
  Call call(bed);
  call.prove();
  call.talk(1s);
  bed.filter = [](const sim::Transit& transit) {
    return transit.bypassed || transit.links[1] == 1;
  };
  call.talk(5s);
  bed.run_for(200ms);
  EXPECT_EQ(call.lost() + call.bypassed() + call.duplicates, 0U);
}

TEST(Links, KeysAreRenewedAndEndsRestartWhileTheFirstIsDown) {
  TwoLinks bed({.metered = true});
  const Time start = bed.start_call();
  bed.silent[0] = true;
  bed.talk(5min);
  expect_whole(bed, start);
  EXPECT_GE(bed.host(0).peer().counters().handshakes, 3U);
  for (const int side : {0, 1}) {
    bed.host(side).start();
    bed.run_for(side == 0 ? 2s : 30s);
    EXPECT_EQ(bed.link(0, 1).state, LinkState::kActive) << side;
  }
  bed.silent[0] = false;
  bed.talk(2s);
  for (const int side : {0, 1}) EXPECT_EQ(bed.link(side, 0).state, LinkState::kActive);
}

TEST(Links, APeerMaySayGoodbyeAtAnyMomentAndComeBack) {
  for (Duration offset{}; offset < 20ms; offset += 3ms) {
    TwoLinks bed({2ms, 2ms});
    bed.start_call();
    bed.out.send();
    bed.run_for(offset);
    bed.host(1).engine().say_goodbye(bed.host(1).clock());
    bed.talk(100ms);
    EXPECT_EQ(bed.link(0, 0).state, LinkState::kDown);
    bed.host(1).start();
    bed.talk(3s);
    EXPECT_EQ(bed.link(0, 1).state, LinkState::kStandby);
  }
}

TEST(Links, AFlowsLastPacketsCannotUpsetItsSuccessor) {
  TwoLinks bed;
  bed.start_call();
  bed.talk(100s);
  std::vector<sim::Transit> stalled;
  bed.filter = [&](const sim::Transit& transit) {
    if (transit.from == 0 && transit.links[0] == 1) stalled.push_back(transit);
    return transit.from == 1;
  };
  bed.talk(200ms);
  bed.filter = [](sim::Transit& transit) {
    if (transit.bypassed && transit.from == 0) transit.key.source.port = 12345;
    return transit.links[0] == 0;
  };
  bed.talk(2s);
  ASSERT_EQ(bed.out.last_received.key.source.port, 12345);
  ASSERT_FALSE(stalled.empty());
  for (const sim::Transit& transit : stalled) bed.inject(transit, 1ms);
  const Time since = bed.now();
  bed.talk(2s);
  bed.run_for(200ms);
  EXPECT_EQ(bed.out.lost(since) + bed.out.bypassed(since), 0U);
}

TEST(Links, MayBeListedReorderedAndDroppedInMidCall) {
  std::vector<LinkPolicy> listed;
  TwoLinks bed({.adjust = [&](Proving& hosts) { std::swap(listed, hosts.host(0).policy.links); }});
  const Time start = bed.start_call();
  for (const auto& links : {listed, std::vector{listed[1], listed[0]}}) {
    bed.host(0).policy.links = links;
    bed.host(0).reload();
    bed.talk(2s);
    bed.silent[0] = true;
    bed.talk(3s);
    bed.silent[0] = false;
    bed.talk(2s);
  }
  bed.host(0).policy.links.clear();
  bed.host(0).reload();
  bed.talk(2s);
  const uint64_t before = bed.path_from(0, 1).bytes_entered();
  bed.talk(2s);
  EXPECT_EQ(bed.path_from(0, 1).bytes_entered(), before);
  expect_whole(bed, start);
}

TEST(Links, OneThatChangesItsAddressIsUsedAgain) {
  TwoLinks bed({.metered = true});
  const Time start = bed.start_call();
  bed.uplink(1).endpoint.address = *Address::parse("203.0.113.77");
  bed.host(0).announce_links();
  bed.talk(200ms);
  bed.silent[0] = true;
  bed.talk(2s);
  expect_whole(bed, start);
  EXPECT_EQ(bed.link(1, 1).endpoint, bed.uplink(1).endpoint);
}

TEST(AddressCheck, ABystanderNeverGetsMoreThanWasSentInItsName) {
  for (const bool on_new_path : {false, true}) {
    TwoLinks bed;
    const Time start = bed.start_call();
    const Endpoint bystander{*Address::parse("203.0.113.200"), 53};
    size_t from_it = 0;
    size_t to_it = 0;
    bed.filter = [&](sim::Transit& transit) {
      if (transit.key.destination == bystander) {
        to_it += transit.wire_size();
        EXPECT_LE(to_it, from_it);
        return false;
      }
      if (transit.from == 0 && !transit.bypassed &&
          (transit.bytes[0] & 15) == (on_new_path ? 1 : 0) && bed.chance(0.3)) {
        sim::Transit raced = transit;
        raced.key.source = bystander;
        from_it += raced.wire_size();
        bed.inject(raced, 1ms);
      }
      return true;
    };
    if (on_new_path) bed.host(0).start();
    bed.talk(20s, 900);
    EXPECT_GT(to_it, 0U);
    bed.run_for(500ms);
    EXPECT_LE(bed.back.lost(start), 10U);
  }
}

TEST(AddressCheck, AListenersAckPaysForTheChallengeSoANewMappingLosesNothing) {
  for (Duration offset{}; offset < 9ms; offset += 4ms) {
    Connected bed;
    Call call(bed, 1);
    call.talk(5s);
    call.send();
    bed.run_for(10ms + offset);
    bed.host(0).endpoint.port = 40002;
    call.talk(1s);
    bed.run_for(200ms);
    EXPECT_EQ(call.lost(), 0U) << offset.count();
  }
}

TEST(AddressCheck, APeerCannotVouchForAnAddressByAcksAlone) {
  RoguePeer rogue;
  const std::vector<uint8_t> speech(900);
  const FlowKey key = key_of(RoguePeer::open(0)).reversed();
  rogue.accept(key);
  rogue.route.remote.port = 53;
  for (int round = 0; round < 200; ++round) {
    rogue.engine().handle_packet({key, 0, 64, speech}, {}, rogue.now());
    rogue.wait(20ms);
    Reader latest(Bytes(rogue.datagrams.back()).subspan(wire::kPreambleSize + 2));
    rogue.send(wire::AckFrame{latest.u16(), {}, {}, 0, {50}}, wire::ChallengeEchoFrame{1});
  }
  EXPECT_EQ(rogue.status().state, PeerState::kUp);
  EXPECT_GT(rogue.bytes_to[rogue.route.remote], 0U);
  EXPECT_LE(rogue.bytes_to[rogue.route.remote], rogue.bytes_from[rogue.route.remote]);
}

TEST(AddressCheck, HandshakesGoToTheLastValidAddress) {
  RoguePeer rogue;
  rogue.wait(4s);
  rogue.route.remote.port = 53;
  rogue.send(wire::PingFrame{});
  rogue.wait(10s);
  EXPECT_LE(rogue.bytes_to[rogue.route.remote], rogue.bytes_from[rogue.route.remote]);
}

}  // namespace
}  // namespace fectun::test
