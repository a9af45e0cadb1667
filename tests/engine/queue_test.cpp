// A queue that the tunnel's own bytes make is undone before it is heard.
#include <gtest/gtest.h>

#include "tests/support/proving.h"
#include "tests/support/relayed.h"

namespace fectun::test {
namespace {

// Beyond the path's own delay.
constexpr Duration kHeard = 150ms;

// With a shaper.
struct Line {
  size_t size = 172;  // of the call's packets
  double room = 1.1;  // its rate over the call's
  double loss = 0;
  Duration delay = 10ms;
  bool is_two_way = false;
};

struct Hearing {
  double bad = 0;  // the share that is lost or late
  int moves = 0;
};

Hearing call_over(const Line& line, uint64_t seed, bool with_daemons = true) {
  Proving bed(seed, line.delay);
  for (int from = 0; from <= int{line.is_two_way}; ++from) {
    bed.path_from(from).options().bits_per_second =
        static_cast<double>(line.size + 28) * 8 * 50 * line.room;
    bed.path_from(from).options().queue = 340ms;
    bed.path_from(from).options().burst = 1600;
  }
  for (int side = 0; side < 2 && !with_daemons; ++side) bed.host(side).kill();
  // Past the bottleneck, so that what is lost has used it.
  bed.filter = [&](sim::Transit& transit) {
    if (!bed.chance(line.loss)) return true;
    bed.path_from(transit.from).enter(transit.wire_size(), bed.now());
    return false;
  };
  Call out(bed);
  Call back(bed, 1);
  for (int round = 0; round < 50 * 90; ++round) {
    if (line.is_two_way) back.send(line.size);
    out.talk(20ms, 20ms, line.size);
  }
  bed.run_for(2s);
  Hearing outcome;
  for (const Call* call : {&out, &back}) {
    const auto bad = std::ranges::count_if(call->packets, [&](const Call::Packet& each) {
      return each.arrived > each.sent + line.delay + kHeard;
    });
    outcome = {std::max(outcome.bad, static_cast<double>(bad) / 4500),
               std::max(outcome.moves, moves(*call))};
    EXPECT_EQ(call->duplicates, 0U);
  }
  return outcome;
}

TEST(Queue, ACallThatJustFitsACleanLineLosesNothing) {
  uint64_t seed = 0;
  for (const auto& [size, room] :
       {std::pair<size_t, double>(172, 1.07), {172, 1.15}, {172, 1.25}, {32, 1.4}, {32, 1.7}}) {
    for (const Duration delay : {1ms, 60ms}) {
      for (const bool is_two_way : {false, true}) {
        const Hearing outcome = call_over({size, room, 0, delay, is_two_way}, ++seed);
        EXPECT_EQ(outcome.bad, 0) << seed;
        EXPECT_LE(outcome.moves, 10) << seed;
      }
    }
  }
}

// The first loss brings a burst of copies, which no news of the queue can outrun.
TEST(Queue, OnALossyLineItCostsAtMostASecondOrTwoInAll) {
  uint64_t seed = 0;
  for (const double room : {1.07, 1.15, 1.3, 1.5}) {
    for (const bool is_two_way : {false, true}) {
      double excess = 0;
      for (const Duration delay : {1ms, 5ms, 25ms, 60ms}) {
        const Line line{172, room, 0.05, delay, is_two_way};
        const Hearing with = call_over(line, ++seed);
        excess += (with.bad - call_over(line, seed, false).bad) / 4;
        EXPECT_LE(with.moves, 12) << seed;
      }
      EXPECT_LT(excess, is_two_way ? 0.025 : 0.01) << room << ' ' << is_two_way;
    }
  }
}

TEST(Queue, ALineWithRoomKeepsItsRepairs) {
  for (uint64_t seed = 1; seed <= 4; ++seed) {
    const Hearing outcome = call_over({.room = 2, .loss = 0.05, .is_two_way = true}, seed);
    EXPECT_LT(outcome.bad, 0.01);
    EXPECT_EQ(outcome.moves, 1);
  }
}

TEST(Queue, SomeoneElsesCostsLittleProtection) {
  for (uint64_t seed = 1; seed <= 6; ++seed) {
    Proving bed(seed);
    sim::PathOptions& line = bed.path_from(0).options();
    line.bits_per_second = 10e6;
    line.queue = 300ms;
    Call call(bed);
    for (int upload = 0; upload < 8; ++upload) {
      line.cross_traffic = 1 + 0.03 * static_cast<double>(seed);
      call.talk(7s);
      line.cross_traffic = 0.1;
      call.talk(8s);
    }
    EXPECT_LT(call.bypassed(), call.packets.size() / 6) << seed;
  }
}

TEST(Queue, TheEndOfATermIsToldAgainUntilThePeersWouldHaveRunOut) {
  const Strain strain;
  StandDown stand_down(strain);
  Time now{1000s};
  estimator::QueueWatch::Bytes bytes;
  for (Duration delay{}; !stand_down.reason(now); delay += 3ms) {
    bytes = {bytes.wire + 240, bytes.plain + 200};
    now += 20ms;
    stand_down.queue.on_delay(now, delay, bytes, true, now);
  }
  EXPECT_GT(stand_down.news(true, now).value().term, 2s);
  stand_down.queue = {};
  EXPECT_EQ(stand_down.news(false, now += 10ms).value().term, 0s);
  EXPECT_FALSE(stand_down.news(false, now + 10ms));
  EXPECT_EQ(stand_down.news(false, now + 2s).value().term, 0s);
  EXPECT_FALSE(stand_down.news(false, now + 1min));
}

TEST(Queue, ARelayedCallShedsTheRepairsThatItsLineHasNoRoomFor) {
  for (uint64_t seed = 1; seed <= 4; ++seed) {
    Relayed bed(
        [](Relayed& hosts) {
          for (Rule& rule : hosts.site().policy.rules) rule.protection = fixed(2, 2);
        },
        seed);
    sim::Path& line = bed.path_from(static_cast<int>(seed % 2));
    line.options().bits_per_second = 115e3;
    line.options().queue = 1s;
    Meeting meeting(bed);
    Duration longest{};
    for (int round = 0; round < 900; ++round) {
      meeting.talk(100ms);
      longest = std::max(longest, line.one_way_delay(bed.now()));
    }
    EXPECT_LT(longest, 10ms + kHeard) << seed;
    EXPECT_EQ(meeting.sources(), "B");
    EXPECT_EQ(meeting.lost(), 0U);
  }
}

}  // namespace
}  // namespace fectun::test
