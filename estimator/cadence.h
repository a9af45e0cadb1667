// Measures a flow's packet interval, and from it T: how many packets fit the budget.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "estimator/time.h"
#include "fec/code.h"

namespace fectun::estimator {

class Cadence {
 public:
  explicit Cadence(Duration budget) { set_budget(budget); }

  void set_budget(Duration budget);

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
  void measure();
  int fitting_delay() const;

  Time last_ = kLongAgo;
  Duration interval_ = 20ms;
  Duration budget_{};
  int delay_ = 0;
  uint8_t count_ = 0;
  bool measured_ = false;
  std::array<int32_t, 16> gaps_{};  // in microseconds
};

}  // namespace fectun::estimator
