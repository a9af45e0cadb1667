// Measures a flow's packet interval, and from it T: how many packets fit the budget.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <numeric>
#include <span>

#include "estimator/time.h"
#include "fec/code.h"

namespace fectun::estimator {

class Cadence {
 public:
  explicit Cadence(Duration budget) { set_budget(budget); }

  void set_budget(Duration budget) {
    budget_ = budget;
    delay_ = fitting_delay();
  }

  void on_packet(Time now) {
    if (last_ != kLongAgo)
      gaps_[count_++] = static_cast<int32_t>(std::min<Duration>(now - last_, 10s).count());
    last_ = now;
    if (count_ == (measured_ ? gaps_.size() : gaps_.size() / 2)) measure();
  }

  int delay() const { return delay_; }
  // The budget holds more packets than the paper's codes can span.
  bool is_too_fast() const {
    return delay_ == fec::kMaxDelay && (delay_ + 1) * interval_ <= budget_;
  }
  Duration interval() const { return interval_; }
  Time last_packet() const { return last_; }
  bool measured() const { return measured_; }

 private:
  // T rises once its intervals overrun the budget by under 1/kRiseWithin, and falls once they do so
  // by over 1/kFallBeyond. The gap between the two keeps a clock's drift from changing it.
  static constexpr int kRiseWithin = 200;
  static constexpr int kFallBeyond = 50;

  static int64_t mean(std::span<const int32_t> gaps) {
    return std::accumulate(gaps.begin(), gaps.end(), int64_t{0}) / std::ssize(gaps);
  }

  // `gaps` are sorted. Pauses do not count, unless the flow is mostly pauses.
  static int64_t typical_gap(std::span<const int32_t> gaps, Duration budget) {
    const int32_t median = gaps[gaps.size() / 2];
    const std::span regular(std::ranges::lower_bound(gaps, median / 4),
                            std::ranges::upper_bound(gaps, median / 4 * 7));
    if (regular.size() * 4 >= gaps.size() * 3) return mean(regular);
    if (median > budget.count()) return median;
    return mean({gaps.begin(), std::ranges::upper_bound(gaps, budget.count())});
  }

  void measure() {
    const auto gaps = std::span(gaps_).first(count_);
    std::ranges::sort(gaps);
    const Duration sample(std::max<int64_t>(typical_gap(gaps, budget_), 1));
    const bool same_rhythm = std::chrono::abs(sample - interval_) < interval_ / 10;
    // A first sample near the assumed 20 ms is more likely jitter than another rhythm.
    interval_ = same_rhythm ? interval_ + (sample - interval_) / 4 : sample;
    measured_ = true;
    count_ = 0;
    const bool overruns = delay_ * interval_ > budget_ + budget_ / kFallBeyond;
    if (overruns || fitting_delay() > delay_) delay_ = fitting_delay();
  }

  int fitting_delay() const {
    return static_cast<int>(
        std::clamp<int64_t>((budget_ + budget_ / kRiseWithin) / interval_, 1, fec::kMaxDelay));
  }

  Time last_ = kLongAgo;
  Duration interval_ = 20ms;
  Duration budget_{};
  int delay_ = 0;
  uint8_t count_ = 0;
  bool measured_ = false;
  std::array<int32_t, 16> gaps_{};  // in microseconds
};

}  // namespace fectun::estimator
