#include <gtest/gtest.h>

#include <random>
#include <set>

#include "estimator/cadence.h"
#include "tunnel/base/address.h"
#include "tunnel/base/deadline_queue.h"
#include "tunnel/base/seen_window.h"
#include "tunnel/base/text.h"

namespace fectun {
namespace {

TEST(SeenWindow, AgreesWithASet) {
  std::mt19937 random(1);
  SeenWindow<4> window(1000);
  std::set<int64_t> seen{999};
  for (int i = 0; i < 50000; ++i) {
    const int64_t newest = *seen.rbegin();
    const int64_t number =
        newest - 250 + static_cast<int64_t>(random() % (i % 100 == 0 ? 1000 : 270));
    const bool fresh =
        number >= 1000 && number > newest - SeenWindow<4>::kSize && !seen.contains(number);
    ASSERT_EQ(window.is_new(number), fresh);
    if (!fresh) continue;
    window.insert(number);
    seen.insert(number);
  }
}

TEST(DeadlineQueue, AlwaysKnowsTheEarliest) {
  std::mt19937 random(1);
  DeadlineQueue queue;
  std::vector<Time> deadlines(50, kNever);
  for (int i = 0; i < 10000; ++i) {
    const uint32_t id = random() % deadlines.size();
    queue.set(id, deadlines[id] = random() % 5 == 0 ? kNever : Time(Duration(random() % 1000)));
    ASSERT_EQ(queue.next(), std::ranges::min(deadlines));
    ASSERT_EQ(deadlines[*queue.due(kNever)], queue.next());
  }
}

TEST(Network, KeepsTheFamiliesApart) {
  const Network all_v6{*Address::parse("::"), 0};
  const Network lan = Network{*Address::parse("10.1.7.9"), 21}.masked();
  EXPECT_EQ(lan.text(), "10.1.0.0/21");
  EXPECT_TRUE(lan.contains(*Address::parse("10.1.7.255")));
  EXPECT_FALSE(lan.contains(*Address::parse("10.1.8.0")));
  EXPECT_FALSE(all_v6.overlaps(lan));
  EXPECT_TRUE(all_v6.contains(*Address::parse("2001:db8::1")));
}

TEST(Text, EscapesWhatCouldForgeALineOrDriveATerminal) {
  EXPECT_EQ(quote("a\n<3>\"b\"\x1b[2J\xff\xc2\x9b Büro"),
            R"("a\x0a<3>\"b\"\x1b[2J\xff\u009b Büro")");
}

int delay_for(std::initializer_list<Duration> gaps, Duration budget = 100ms) {
  estimator::Cadence cadence(budget);
  Time now{1s};
  for (int round = 0; round < 100; ++round) {
    for (const Duration gap : gaps) cadence.on_packet(now += gap);
  }
  return cadence.delay();
}

TEST(Cadence, IsTheBudgetOverTheInterval) {
  EXPECT_EQ(estimator::Cadence(100ms).delay(), 5);
  EXPECT_EQ(delay_for({20050us}), 5);
  EXPECT_EQ(delay_for({10ms}), 10);
  EXPECT_EQ(delay_for({10ms}, 99ms), 9);
  EXPECT_EQ(delay_for({30ms}), 3);
  EXPECT_EQ(delay_for({1ms}), 14);
  EXPECT_EQ(delay_for({5s}), 1);
}

TEST(Cadence, SeesThroughJitterPausesAndPairs) {
  EXPECT_EQ(delay_for({16ms, 24ms, 20ms}), 5);
  EXPECT_EQ(delay_for({20ms, 20ms, 20ms, 20ms, 20ms, 20ms, 20ms, 400ms}), 5);
  EXPECT_EQ(delay_for({0ms, 40ms}), 5);
}

}  // namespace
}  // namespace fectun
