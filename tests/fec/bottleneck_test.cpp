// Reading a link's rate from the way that bursts arrive.
#include "estimator/bottleneck.h"

#include <gtest/gtest.h>

#include <random>

namespace fectun::estimator {
namespace {

// 0.6 Mbit/s, in pairs of datagrams of 1,500 bytes.
struct Pairs {
  template <typename Gap>
  void send(Duration duration, Gap gap) {
    for (const Time end = now + duration; now < end;) {
      now += 40ms;
      for (int half = 0; half < 2; ++half) {
        link.on_payload(1500, true);
        link.on_datagram(1500, now);
      }
      const Duration apart = gap();
      link.on_passage({1500, 40ms, 40ms - apart}, now);
      link.on_passage({1500, 0ms, apart}, now);
    }
  }

  Bottleneck link;
  Time now{1000s};
};

TEST(Bottlenecks, LeaveWhatTheFlowsDoNotFill) {
  Pairs pairs;
  pairs.send(20s, [] { return 12ms; });
  EXPECT_NEAR(pairs.link.room(), (0.9 - 0.6) / 0.6, 0.03) << "of 1 Mbit/s";
  EXPECT_EQ(pairs.link.backlog(pairs.now + 4ms), 20ms);
  pairs.send(20s, [] { return 20ms; });
  EXPECT_EQ(pairs.link.room(), 0);
}

TEST(Bottlenecks, AreForgottenWhenTheLinkSpeedsUp) {
  Pairs pairs;
  pairs.send(5s, [] { return 12ms; });
  pairs.send(1s, [] { return 100us; });
  EXPECT_EQ(pairs.link.room(), kUnlimited);
}

TEST(Bottlenecks, AreSeldomSeenInJitter) {
  Pairs pairs;
  std::mt19937 random(1);
  int limited = 0;
  for (int second = 0; second < 200; ++second) {
    pairs.send(1s, [&] {
      return Duration(
          std::abs(static_cast<int>(random() % 30000) - static_cast<int>(random() % 30000)));
    });
    limited += pairs.link.room() == kUnlimited ? 0 : 1;
  }
  EXPECT_LT(limited, 6);
}

}  // namespace
}  // namespace fectun::estimator
