// A dead daemon is told from an outage by signs, and so an outage is treated as it was.
#include <gtest/gtest.h>

#include "tests/support/proving.h"

namespace fectun::test {
namespace {

constexpr size_t kFramesInPromise = 400ms / 20ms;

// A fault may fall at any moment between two probes.
void for_each_case(const std::function<void(Proving&, Duration phase)>& run) {
  for (Duration phase = 0ms; phase < 300ms; phase += 20ms) {
    SCOPED_TRACE(fmt::format("{} ms", to_milliseconds(phase)));
    Proving bed;
    run(bed, phase);
  }
}

TEST(Death, ARefusalSendsTheCallDirectlyWithinAFifthOfASecond) {
  for (const int victim : {0, 1}) {
    for_each_case([&](Proving& bed, Duration phase) {
      bed.host(victim).refuses_when_dead = true;
      Call call(bed, 1 - victim);
      call.talk(1s + phase);
      bed.host(victim).kill();
      call.talk(2s);
      bed.host(victim).start();
      const Time returned = bed.now();
      call.talk(2s);
      bed.run_for(200ms);
      EXPECT_LE(call.lost(), kFramesInPromise / 2);
      EXPECT_EQ(call.duplicates + call.bypassed(returned + 800ms), 0U);
    });
  }
}

TEST(Death, WhereRefusalsAreFilteredThePeersOwnDirectPacketsTell) {
  Proving bed;
  Call out(bed, 0);
  Call back(bed, 1);
  for (int frame = 0; frame < 200; ++frame) {
    if (frame == 100) bed.host(1).kill();
    out.send();
    back.talk(20ms);
  }
  bed.run_for(100ms);
  EXPECT_LE(out.lost(), kFramesInPromise / 2);
  EXPECT_EQ(out.duplicates + back.duplicates + back.lost(), 0U);
}

TEST(Death, ADaemonThatKnowsNothingOfOurKeysIsFoundByAHandshake) {
  for_each_case([&](Proving& bed, Duration phase) {
    Call call(bed);
    call.talk(1s + phase);
    bed.host(1).start();
    const Time replaced = bed.now();
    call.talk(2s);
    bed.run_for(200ms);
    EXPECT_LT(call.lost(), kFramesInPromise);
    EXPECT_EQ(call.duplicates + call.bypassed(replaced + 1s), 0U);
  });
}

TEST(Death, APeerThatLeavesItsNamedAddressIsSoughtThereOnlyBriefly) {
  Proving bed;
  Call call(bed, 1);
  call.talk(1s);
  const Endpoint home = std::exchange(bed.host(1).endpoint, {*Address::parse("203.0.113.9"), 4711});
  const Time moved = bed.now();
  std::vector<Duration> redials;
  bed.filter = [&](sim::Transit& transit) {
    const bool is_initiation =
        transit.bytes[0] >> 4 == static_cast<int>(wire::MessageType::kInitiation);
    if (transit.key.destination == home && is_initiation) redials.push_back(bed.now() - moved);
    return true;
  };
  call.talk(30s);
  bed.run_for(100ms);
  ASSERT_FALSE(redials.empty());
  EXPECT_LT(redials.front(), 50ms);
  EXPECT_LT(redials.back(), 6s);
  EXPECT_EQ(call.lost() + call.bypassed(moved), 0U);
}

TEST(Death, AnOutageKeepsTheCallInTheTunnelWhichRepairsItsEnd) {
  for (const Duration outage : {300ms, 500ms, 700ms}) {
    for_each_case([&](Proving& bed, Duration phase) {
      Call call(bed);
      call.talk(1s + phase);
      const Time began = bed.now();
      bed.filter = [&](sim::Transit&) { return bed.now() >= began + outage; };
      call.talk(2s);
      bed.run_for(200ms);
      EXPECT_LT(call.lost(), static_cast<size_t>(outage / 20ms));
      EXPECT_EQ(call.duplicates + call.bypassed(began), 0U);
      EXPECT_EQ(bed.host(0).peer().counters().handshakes, 1U);
    });
  }
}

TEST(Death, ForgedRefusalsChangeNothingWhileThePeerAnswersAndGuessedOnesNever) {
  for (const bool guessed : {false, true}) {
    Proving bed;
    Call call(bed);
    call.talk(1s);
    const Time began = bed.now();
    std::vector<sim::Transit> seen;
    bed.filter = [&](sim::Transit& transit) {
      if (transit.from == 0 && !transit.bypassed) seen.push_back(transit);
      return !guessed || bed.now() > began + 600ms;
    };
    for (int frame = 0; frame < 100; ++frame) {
      call.talk(20ms);
      for (sim::Transit& each : std::exchange(seen, {})) {
        if (guessed) each.bytes[frame % 2 == 0 ? 2 : 4] ^= 0x40;  // the index, or the number
        bed.host(0).engine().handle_port_unreachable(each.key.destination, each.bytes, bed.now());
      }
    }
    EXPECT_EQ(call.bypassed(began), 0U);
  }
}

}  // namespace
}  // namespace fectun::test
