// Peers, paths and clocks that misbehave.
#include <gtest/gtest.h>

#include "tests/support/call.h"
#include "tests/support/rogue_peer.h"

namespace fectun::test {
namespace {

uint64_t handshakes(sim::Testbed& bed) {
  return bed.host(0).peer().counters().handshakes;
}

TEST(Handshake, TwoEndsThatStartAtOnceSettleOnOneSessionWithinASecond) {
  for (uint64_t seed = 0; seed < 20; ++seed) {
    sim::Testbed bed({.jitter = 30ms}, {.jitter = 30ms}, {}, seed);
    bed.host(1).policy.peers[0].endpoints = {{bed.host(0).endpoint.address.text(), kDefaultPort}};
    const Time start = bed.now();
    bed.connect();
    EXPECT_LT(bed.now() - start, 1s);
    Call out(bed, 0);
    Call back(bed, 1);
    out.prove();
    back.prove();
    // The previous session expires after 30 s, so ends that disagreed would lose each other.
    for (int i = 0; i < 400; ++i) {
      out.send();
      back.talk(100ms, 100ms);
    }
    EXPECT_EQ(out.lost() + back.lost() + out.bypassed() + back.bypassed(), 0U);
    EXPECT_LE(handshakes(bed), 2U);
  }
}

TEST(Handshake, CompletesOverARoundTripLongerThanItsRetries) {
  Connected bed({}, 600ms);
  Call call(bed);
  call.talk(5s);
  bed.run_for(1s);
  EXPECT_EQ(call.lost() + call.bypassed(), 0U);
}

TEST(Handshake, RekeyingAndWrappingNumbersLoseNothing) {
  Connected bed(scheme(Scheme::kNone));
  Call call(bed);
  call.talk(400s, 5ms, 20);
  bed.run_for(1s);
  EXPECT_GT(call.packets.size(), 65536U);
  EXPECT_EQ(call.lost() + call.bypassed() + call.duplicates, 0U);
  EXPECT_EQ(call.longest_delay(), 10ms);
  EXPECT_EQ(handshakes(bed), 4U);
}

TEST(DeadPeer, OneThatSaysGoodbyeCostsNoPacket) {
  Connected bed;
  Call call(bed);
  call.talk(1s);
  call.talk(bed.host(1).engine().say_goodbye(bed.now()));
  bed.host(1).kill();
  call.talk(1s);
  EXPECT_EQ(call.lost() + call.duplicates, 0U);
  EXPECT_GE(call.bypassed(), 50U);
}

TEST(DeadPeer, IsBypassedWithinASecondAndAHalfAndProtectedAgainWhenItReturns) {
  for (const Duration delay : {1ms, 10ms, 100ms}) {
    for (int victim = 0; victim < 2; ++victim) {
      Connected bed({}, delay);
      Call call(bed, 1 - victim);
      call.talk(1s);
      const Time killed = bed.now();
      bed.host(victim).kill();
      call.talk(5s);
      bed.host(victim).start();
      const Time returned = bed.now();
      call.talk(3s);
      bed.run_for(1s);
      EXPECT_GT(call.lost(), 0U);
      EXPECT_EQ(call.lost(killed + 1400ms) + call.bypassed(returned + 1s) + call.duplicates, 0U);
    }
  }
}

TEST(DeadPeer, ARestartTooQuickToNoticeHealsAsWell) {
  Connected bed;
  Call call(bed, 1);
  call.talk(1s);
  bed.host(0).start();
  const Time restarted = bed.now();
  call.talk(2s);
  EXPECT_EQ(call.lost(restarted + 100ms) + call.duplicates + call.bypassed(restarted + 100ms), 0U);
}

TEST(DeadPeer, APortBlockedInOneDirectionSendsBothOnTheDirectPathForGood) {
  Connected bed;
  Call out(bed, 0);
  Call back(bed, 1);
  bed.filter = [](sim::Transit& transit) { return transit.bypassed || transit.from == 1; };
  const Time blocked = bed.now();
  for (int i = 0; i < 1000; ++i) {
    out.send();
    back.talk(20ms);
  }
  EXPECT_EQ(out.lost(blocked + 1300ms) + back.lost() + back.duplicates, 0U);
  EXPECT_FALSE(bed.host(0).peer().is_up() || bed.host(1).peer().is_up());
}

TEST(DeadPeer, OneThatWasNeverThereCostsNoPacket) {
  sim::Testbed bed({}, {}, {}, 1);
  bed.host(0).start();
  Call call(bed);
  call.talk(2s);
  EXPECT_EQ(call.bypassed(), 100U);
}

TEST(Outage, AShortOneChangesNothing) {
  for (const Scheme kind : {Scheme::kNone, Scheme::kAuto}) {
    for (const Duration delay : {1ms, 10ms, 100ms}) {
      for (Duration phase = 0ms; phase < 120ms; phase += 20ms) {
        Connected bed(scheme(kind), delay);
        for (int side = 0; side < 2; ++side)
          bed.host(side).on_log = [](Severity, std::string_view line) { ADD_FAILURE() << line; };
        Call call(bed);
        call.talk(1s + phase);
        bed.outage(599ms);
        const Time over = bed.now() + 600ms;
        call.talk(3s);
        bed.run_for(200ms);
        EXPECT_EQ(call.lost(over) + call.bypassed(), 0U);
      }
    }
  }
}

TEST(Outage, ALongOneKeepsTheKeys) {
  for (const Duration length : {1500ms, 5100ms, 50300ms}) {
    Connected bed;
    Call call(bed);
    call.talk(1s);
    bed.outage(length);
    const Time over = bed.now() + length;
    call.talk(length + 2s);
    EXPECT_EQ(call.lost(over) + call.bypassed(over + 350ms) + call.duplicates, 0U);
    EXPECT_EQ(handshakes(bed), 1U);
  }
}

TEST(Outage, BothEndsReturnAfterTheAnsweringOneHasStoppedCalling) {
  for (uint64_t seed = 0; seed < 4; ++seed) {
    Connected bed({}, 10ms, seed);
    bed.outage(123s);
    bed.run_for(124s);
    EXPECT_TRUE(bed.host(0).peer().is_up() && bed.host(1).peer().is_up()) << seed;
  }
}

TEST(DeadPeer, OneThatReturnsWithItsOtherKeyIsFoundWithinThreeSeconds) {
  Connected bed;
  bed.host(1).identity = generate_key_pair(seeded_random(99));
  bed.host(0).policy.peers[0].public_keys.push_back(bed.host(1).identity.public_key);
  bed.host(0).reload();
  bed.host(1).kill();
  bed.run_for(5s);
  bed.host(1).start();
  bed.run_for(3s);
  EXPECT_TRUE(bed.host(0).peer().is_up());
}

TEST(Roaming, ProtectionResumesWithTheSameKeysWhicheverEndTalks) {
  for (int talker = 0; talker < 2; ++talker) {
    Connected bed;
    Call call(bed, talker);
    call.talk(1s);
    bed.host(0).endpoint = {*Address::parse("203.0.113.9"), 4711};
    const Time moved = bed.now();
    call.talk(3s);
    EXPECT_EQ(call.lost(moved + 320ms) + call.bypassed(), 0U);
    EXPECT_EQ(bed.host(1).status().endpoint, bed.host(0).endpoint);
    EXPECT_EQ(handshakes(bed), 1U);
  }
}

TEST(Idle, SendsOnlyKeepalives) {
  Connected bed;
  int datagrams = 0;
  bed.filter = [&](sim::Transit& transit) { return (datagrams += transit.from == 0 ? 1 : 0) >= 0; };
  bed.run_for(60s);
  EXPECT_GE(datagrams, 29);
  EXPECT_LE(datagrams, 62);
}

TEST(PathMtu, ShrinksAtABlackHoleAndGrowsBack) {
  for (const size_t size : {1100, 1300, 9000}) {
    Connected bed(fixed(3, 3), 40ms);
    Call call(bed);
    call.talk(3s, 20ms, size);
    EXPECT_EQ(bed.host(0).status().path_mtu, 1500U);
    size_t too_large = 0;
    bed.filter = [&](sim::Transit& transit) {
      return transit.wire_size() <= 1124 || ++too_large == 0;
    };
    const Time narrowed = bed.now();
    call.talk(4s, 20ms, size);
    too_large = 0;
    call.talk(4s, 20ms, size);
    EXPECT_EQ(bed.host(0).status().path_mtu, 1100U) << size;
    EXPECT_LE(too_large, 3U) << "only probes, so the parity fits too";
    bed.filter = {};
    call.talk(8s, 20ms, size);
    bed.run_for(1s);
    EXPECT_EQ(bed.host(0).status().path_mtu, 1500U);
    EXPECT_EQ(call.lost(narrowed + 1500ms) + call.corrupt + call.bypassed(), 0U) << size;
  }
}

TEST(PathMtu, IsNotShrunkByOutages) {
  Connected bed(scheme(Scheme::kNone), 80ms);
  Call call(bed);
  call.talk(3s, 5ms, 1200);
  const sim::Trace trace =
      sim::generate_trace({.name = "gilbert-elliott", .duration = 120s, .loss = 0.4, .burst = 10});
  for (int side = 0; side < 2; ++side) bed.path_from(side).play(trace, bed.now());
  for (int second = 0; second < 120; ++second) {
    call.talk(1s, 5ms, 1200);
    ASSERT_EQ(bed.host(0).status().path_mtu, 1500U) << second;
  }
}

TEST(PathMtu, IsProbedInTheSamePollWhenAnAckDoesNotFitBesideThePackets) {
  const FlowKey key = key_of(RoguePeer::open(0)).reversed();
  const std::vector<uint8_t> speech(700);
  for (size_t size = 400; size <= speech.size(); ++size) {
    RoguePeer rogue;
    rogue.accept(key);
    // So soon after the last ack, its answer is held back, and is then due with the packets.
    rogue.send(wire::PingFrame{});
    const Time later = rogue.now() + 10ms;
    for (const size_t each : {size_t{600}, size})
      rogue.engine().handle_packet({key, 0, 64, Bytes(speech).first(each)}, {}, later);
    EXPECT_GT(rogue.engine().poll(later), later) << size;
  }
}

TEST(Clocks, DriftAddsNoDelayAndCostsNoRepair) {
  for (const double drift : {200e-6, -200e-6}) {
    sim::Testbed bed({}, {}, fixed(2, 2, Delivery::kPaced), 1);
    bed.host(1).clock_drift = drift;
    bed.host(1).clock_offset = 123456789ms;
    bed.connect();
    Call call(bed);
    bed.filter = [&](sim::Transit& transit) {
      return transit.bytes.size() < 200 || call.packets.size() % 50 != 25;
    };
    call.talk(600s);
    bed.run_for(1s);
    EXPECT_EQ(call.lost(), 0U);
    EXPECT_LE(call.longest_delay(), 111ms);
    EXPECT_GE(call.packets.back().arrived - call.packets.back().sent, 109ms);
  }
}

TEST(Clocks, SleepReleasesNoStalePackets) {
  for (const Duration sleep : {800ms, 20000ms, 600000ms}) {
    Connected bed(fixed(2, 2, Delivery::kPaced));
    Call call(bed);
    call.talk(1s);
    bed.host(1).frozen = true;
    call.talk(sleep);
    bed.host(1).frozen = false;
    const Time woke = bed.now();
    call.talk(3s);
    bed.run_for(1s);
    EXPECT_LE(call.longest_delay(), 110ms);
    EXPECT_EQ(call.lost(woke) + call.bypassed(woke + 1s) + call.duplicates, 0U);
  }
}

TEST(Clocks, AJumpAtEitherEndStallsNothing) {
  for (int side = 0; side < 2; ++side) {
    for (const Duration jump : {300ms, 1700ms, 3600000ms}) {
      Connected bed(fixed(2, 2, Delivery::kPaced));
      Call call(bed);
      call.talk(1s);
      bed.host(side).clock_offset += jump;
      const Time jumped = bed.now();
      call.talk(5s);
      bed.run_for(1s);
      EXPECT_EQ(call.lost(jumped + 100ms) + call.duplicates, 0U) << side << ' ' << jump.count();
      EXPECT_LE(call.longest_delay(), 110ms);
    }
  }
}

}  // namespace
}  // namespace fectun::test
