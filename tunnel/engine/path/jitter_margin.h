// How much earlier than its deadline a repair must leave, for the path's jitter not to make it
// late.
#pragma once

#include <algorithm>
#include <utility>

#include "estimator/time.h"

namespace fectun {

// It moves slowly and in steps, because a new margin can change T, and a busy host's hiccup is no
// jitter. The receiver's own grace covers a little jitter, so small margins count as none.
class JitterMargin {
 public:
  // `deviation` is the round trip's mean deviation.
  void on_round_trip(Duration deviation, Time now) {
    const Duration most = std::min<Duration>(now - std::exchange(updated_, now), 1s) / kSlowness;
    followed_ += std::clamp(deviation * 5 / 2 - followed_, -most, most);
    if (std::chrono::abs(followed_ - margin_) < kHysteresis) return;
    margin_ = followed_ < kHysteresis ? Duration{} : (followed_ + kStep / 2) / kStep * kStep;
  }

  Duration margin() const { return margin_; }

 private:
  static constexpr int kSlowness = 250;  // 4 ms a second
  static constexpr Duration kStep = 10ms;
  static constexpr Duration kHysteresis = 7ms;

  Time updated_ = kLongAgo;
  Duration followed_{};
  Duration margin_{};
};

}  // namespace fectun
