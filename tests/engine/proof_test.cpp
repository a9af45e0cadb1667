// A flow is taken only while probes show where it leads, and is delivered as they arrived.
#include <gtest/gtest.h>

#include "tests/support/proving.h"

namespace fectun::test {
namespace {

const Endpoint kOutside{*Address::parse("192.0.2.77"), 31000};

void settle(Proving& bed, Call& call, Duration duration) {
  call.talk(duration);
  bed.run_for(300ms);
  EXPECT_EQ(call.duplicates, 0U);
  EXPECT_EQ(call.corrupt, 0U);
}

TEST(Proof, ProtectsANewCallWithinHalfASecondOnALossyPath) {
  for (uint64_t seed = 1; seed <= 200; ++seed) {
    Proving bed(seed, 10ms + 10ms * (seed % 6));
    size_t dropped = 0;
    bed.filter = [&](sim::Transit& transit) {
      // The call's own packets are spared, so that any that is missing was lost by the move.
      if (transit.bytes.size() >= 172 || !bed.chance(0.05)) return true;
      ++dropped;
      return false;
    };
    Call call(bed);
    const Time start = bed.now();
    settle(bed, call, 3s);
    ASSERT_LT(last_sent(call, true), start + 500ms) << seed;
    ASSERT_EQ(call.lost() + call.probes, 0U) << seed;
  }
}

TEST(Proof, StandsForAnHourOnAPathThatLosesFivePercent) {
  Proving bed;
  bed.filter = [&](sim::Transit&) { return !bed.chance(0.05); };
  Call call(bed);
  settle(bed, call, 1h);
  EXPECT_EQ(moves(call), 1);
  EXPECT_LT(call.lost(), call.packets.size() / 200);
}

TEST(Proof, OutlastsHeavyLossEitherWay) {
  for (const auto& [out, back] : {std::pair(0.6, 0.6), {0.6, 0.0}, {0.0, 0.6}, {0.4, 0.4}}) {
    size_t bypassed = 0;
    size_t lost = 0;
    for (uint64_t seed = 1; seed <= 12; ++seed) {
      Proving bed(seed, 10ms * (seed % 4));
      bed.filter = [&, out = out, back = back](sim::Transit& transit) {
        return !bed.chance(transit.from == 0 ? out : back);
      };
      Call call(bed);
      call.is_rtp = seed % 3 != 0;
      call.talk(20s);
      const Time settled = bed.now();
      settle(bed, call, 60s);
      bypassed += call.bypassed(settled);
      lost += call.lost(settled);
    }
    // Chance still ends a proof now and then.
    EXPECT_LT(bypassed, 12 * 30U) << out << ' ' << back;
    EXPECT_LE(lost, 12 * 3000 * 0.7 * out) << out << ' ' << back;
  }
}

TEST(Proof, IsImpatientAgainOnceThePathIsGood) {
  Proving bed;
  Call call(bed);
  bed.filter = [&](sim::Transit&) { return !bed.chance(0.6); };
  call.talk(30s);
  bed.filter = {};
  call.talk(40s);
  bed.filter = [](sim::Transit& transit) { return !is_probe(transit); };
  const Time moved = bed.now();
  call.talk(4s);
  EXPECT_LT(last_sent(call, false), moved + 1s);
}

TEST(Proof, DeliversWithTheHeadersThatThePathGives) {
  Proving bed;
  bed.filter = [](sim::Transit& transit) {
    if (!transit.bypassed) return true;
    transit.key.source = kOutside;
    transit.ttl -= 7;
    transit.tos &= kEcnMask;
    return true;
  };
  Call call(bed);
  call.header.tos = 0xb8 | kEcnCapable;
  settle(bed, call, 1s);
  ASSERT_FALSE(call.packets.back().bypassed);
  EXPECT_EQ(call.last_received.key.source, kOutside);
  EXPECT_EQ(call.last_received.ttl, 57);
  EXPECT_EQ(call.last_received.tos, kEcnCapable);
}

TEST(Proof, OtherHeadersSendAFlowDirectUntilItIsProvenAfresh) {
  Proving bed;
  Call call(bed);
  call.talk(1s);
  bed.filter = [](sim::Transit& transit) {
    if (transit.bypassed) transit.key.source = kOutside;
    return true;
  };
  const Time moved = bed.now();
  settle(bed, call, 2s);
  EXPECT_GT(call.bypassed(moved), 0U);
  EXPECT_LT(last_sent(call, true), moved + 600ms);
  EXPECT_EQ(call.last_received.key.source, kOutside);
  EXPECT_EQ(call.lost(), 0U);
}

TEST(Proof, ACopyOfAProbeChangesNothing) {
  for (const Duration later : {11ms, 500ms, 5000ms}) {
    Proving bed;
    bed.filter = [&](sim::Transit& transit) {
      sim::Transit copy = transit;
      copy.key.source = kOutside;
      if (is_probe(transit)) bed.inject(copy, later);
      return true;
    };
    Call call(bed);
    settle(bed, call, 8s);
    EXPECT_EQ(moves(call), 1);
    EXPECT_EQ(call.last_received.key, call.header.key);
  }
}

TEST(Proof, LapsesWithinASecondOnceTheAddressLeadsElsewhere) {
  for (int phase = 0; phase < 30; ++phase) {
    Proving bed(phase, 40ms);
    Call call(bed);
    call.talk(1s + 20ms * phase);
    bed.filter = [](sim::Transit& transit) { return !is_probe(transit); };
    const Time moved = bed.now();
    settle(bed, call, 4s);
    EXPECT_LT(last_sent(call, false), moved + 900ms);
    EXPECT_EQ(call.lost(), 0U);
    EXPECT_TRUE(bed.host(0).peer().is_up());
  }
}

TEST(Proof, OutlastsAnOutageOfTheWholePathButLapsesWithinASecond) {
  for (const Duration outage : {700ms, 5000ms}) {
    for (int phase = 0; phase < 15; ++phase) {
      Proving bed;
      Call call(bed);
      call.talk(1s + 20ms * phase);
      const Time began = bed.now();
      bed.filter = [&](sim::Transit&) { return bed.now() > began + outage; };
      call.talk(980ms);
      EXPECT_EQ(bed.host(0).device.takes(call.header.key), outage < 1s);
      call.talk(6s);
      EXPECT_EQ(bed.host(0).peer().counters().proofs_lapsed, outage < 1s ? 0U : 1U);
      EXPECT_TRUE(bed.host(0).device.takes(call.header.key));
    }
  }
}

TEST(Proof, ANeighbourKeepsItsDirectPathAndItsProbesDieAway) {
  Proving bed;
  size_t probes = 0;
  bed.filter = [&](sim::Transit& transit) {
    if (!is_probe(transit) || transit.key.destination.port != 4000) return true;
    ++probes;
    return false;
  };
  Call own(bed);
  Call neighbour(bed, 0, 4000);
  for (int i = 0; i < 50 * 600; ++i) {
    own.send();
    neighbour.talk(20ms);
  }
  EXPECT_EQ(moves(own), 1);
  EXPECT_EQ(moves(neighbour), 0);
  EXPECT_LE(probes, 20U);
  EXPECT_EQ(bed.cause(), BypassReason::kFiltered) << "here its packets pass the same host";
}

TEST(Proof, OneDeadPortDoesNotCostItsLaneItsProtection) {
  Proving bed;
  Call dead(bed, 0, 4000);
  Call own(bed);
  for (int i = 0; i < 500; ++i) {
    if (i == 100) {
      bed.filter = [](sim::Transit& transit) {
        return !is_probe(transit) || transit.key.destination.port != 4000;
      };
    }
    dead.send();
    own.talk(20ms);
  }
  EXPECT_EQ(moves(own), 1);
  EXPECT_EQ(moves(dead), 2);
}

TEST(Proof, ATrunkSendsFewProbesYetRefreshesEveryFlow) {
  Proving bed;
  std::deque<Call> calls;
  for (uint16_t port = 10000; port < 10300; ++port) calls.emplace_back(bed, 0, port);
  const auto talk = [&](int frames) {
    for (; frames > 0; --frames, bed.run_for(20ms)) {
      for (Call& call : calls) call.send();
    }
  };
  talk(100);
  std::map<uint16_t, size_t> probes;
  size_t total = 0;
  bed.filter = [&](sim::Transit& transit) {
    if (!is_probe(transit)) return true;
    ++probes[transit.key.source.port];
    ++total;
    return true;
  };
  talk(255);
  EXPECT_EQ(probes.size(), calls.size());
  EXPECT_LT(total, calls.size() * 255 / 200);
  for (const Call& call : calls) EXPECT_EQ(moves(call), 1);
}

TEST(Proof, ANatThatForgetsATrunksMappingsCostsEachCallAMoment) {
  Proving bed;
  std::set<uint16_t> open;
  bed.filter = [&](sim::Transit& transit) {
    if (transit.bypassed && transit.from == 0) open.insert(transit.key.source.port);
    return !transit.bypassed || open.contains(transit.key.source.port);
  };
  std::deque<Call> calls;
  for (uint16_t port = 10000; port < 10200; ++port) {
    for (const int from : {0, 1}) calls.emplace_back(bed, from, port);
  }
  for (int frame = 0; frame < 400; ++frame, bed.run_for(20ms)) {
    if (frame == 130) open.clear();
    for (Call& call : calls) call.send();
  }
  for (const Call& call : calls) EXPECT_LE(call.lost(), 10U);
}

TEST(Proof, FlowsThatNoRuleNamesMakeWayForACall) {
  Proving bed(1, 10ms, [](Proving& hosts) {
    hosts.host(0).policy.max_flows = 10;
    hosts.host(0).policy.rules[0].ports = {{10000, 10000}};
  });
  std::deque<Call> others;
  for (uint16_t port = 400; port < 440; ++port) others.emplace_back(bed, 0, port);
  Call call(bed);
  for (int frame = 0; frame < 100; ++frame, bed.run_for(20ms)) {
    for (Call& other : others) other.send();
    if (frame > 50) call.send();
  }
  EXPECT_LE(call.bypassed(), 4U);
}

TEST(Proof, ACallResumesAfterAnySilence) {
  for (const Duration silence : {2s, 9s, 12s, 20s, 37s, 45s, 100s}) {
    Proving bed;
    Call call(bed);
    call.talk(3s);
    const Time silent = bed.now();
    Time last_probe = kLongAgo;
    bed.filter = [&](sim::Transit& transit) {
      if (is_probe(transit)) last_probe = bed.now();
      return true;
    };
    bed.run_for(silence);
    EXPECT_LT(last_probe, silent + 3s);
    const Time resumed = bed.now();
    settle(bed, call, 2s);
    EXPECT_EQ(call.lost(), 0U);
    EXPECT_LT(last_sent(call, true), resumed + 100ms);
  }
}

TEST(Proof, EitherDaemonMayRestartInMidCall) {
  for (const int index : {0, 1}) {
    Proving bed;
    Call call(bed);
    call.talk(1s);
    bed.host(index).engine().say_goodbye(bed.now());
    call.talk(40ms);
    bed.host(index).kill();
    call.talk(1s);
    bed.host(index).start();
    settle(bed, call, 3s);
    EXPECT_EQ(call.lost(), 0U);
    EXPECT_EQ(moves(call), 3);
  }
}

TEST(Proof, RulesSeeBothSidesOfEachHostsNat) {
  const Endpoint phone{*Address::parse("10.0.0.5"), 4000};
  for (const int index : {0, 1}) {
    for (const bool exclude : {false, true}) {
      Proving bed;
      Call call(bed);
      const FlowKey key = call.header.key;
      sim::Testbed::Host& router = bed.host(index);
      router.device.connections = {index == 0
                                       ? std::pair(FlowKey{phone, key.destination}, key.reversed())
                                       : std::pair(key, FlowKey{phone, key.source})};
      Rule& rule = *router.policy.rules.emplace(router.policy.rules.begin());
      rule.networks = {Network::host(phone.address)};
      rule.exclude = exclude;
      if (!exclude) router.policy.rules.pop_back();
      router.reload();
      settle(bed, call, 1s);
      EXPECT_EQ(moves(call), exclude ? 0 : 1) << index;
      EXPECT_EQ(call.lost(), 0U);
    }
  }
}

TEST(Proof, ACallWithALineOfItsOwnStaysOnIt) {
  Proving bed;
  Call call(bed);
  bed.host(0).device.tunnel_exit = 2;
  call.talk(1s);
  EXPECT_EQ(bed.cause(), BypassReason::kOtherDevice);
  std::swap(bed.host(0).device.tunnel_exit, bed.host(1).device.tunnel_exit);
  call.talk(1s);
  EXPECT_EQ(bed.host(0).status().direct_flows.at(0).verdict, wire::Verdict::kOtherDevice);
  EXPECT_EQ(moves(call), 0);
}

TEST(Proof, AReloadHandsAFlowOverWithoutLoss) {
  for (const int index : {0, 1}) {
    Proving bed;
    Call call(bed);
    Policy& policy = bed.host(index).policy;
    const auto change = [&](const std::function<void()>& edit) {
      call.talk(6s);
      edit();
      bed.host(index).reload();
    };
    change([&] { policy.rules[0].exclude = true; });
    change([&] { policy.rules[0].exclude = false; });
    settle(bed, call, 7s);
    EXPECT_EQ(moves(call), 3);
    EXPECT_EQ(call.lost(), 0U);
  }
}

TEST(Proof, CountsTheFlowsThatGoDirectlyForAsLongAsTheyDo) {
  Proving bed;
  Call call(bed);
  const auto direct = [&] { return bed.host(0).status().direct_count; };
  call.talk(3s);
  EXPECT_EQ(direct(), 0U);
  bed.host(1).kill();
  call.talk(3s);
  EXPECT_EQ(direct(), 1U);
  bed.run_for(5s);
  EXPECT_EQ(direct(), 0U);
  call.talk(3s);
  EXPECT_EQ(direct(), 1U);
  bed.host(1).start();
  call.talk(10s);
  EXPECT_EQ(direct(), 0U);
}

}  // namespace
}  // namespace fectun::test
