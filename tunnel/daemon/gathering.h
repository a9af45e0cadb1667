// Trades a little delay for far fewer wake-ups, and only when there is load to gain from.
#pragma once

#include <cstddef>

#include "tunnel/base/time.h"

namespace fectun {

// Under load the loop sleeps for a fixed window instead of waking for each packet. The packets of
// a window then share system calls, datagrams and their encryption.
class Gathering {
 public:
  void on_batch(size_t packets, Time now) {
    packets_ += packets;
    if (now < period_start_ + kPeriod) return;
    const double per_window =
        static_cast<double>(packets_) * to_seconds(kWindow) / to_seconds(now - period_start_);
    active_ = per_window >= (active_ ? kWorthKeeping : kWorthStarting);
    packets_ = 0;
    period_start_ = now;
  }

  bool active() const { return active_; }

  static constexpr Duration kWindow = 500us;

 private:
  // Longer than a voice frame, so that one call's burst does not pass for load.
  static constexpr Duration kPeriod = 40ms;
  // In packets for each window.
  static constexpr double kWorthStarting = 3;
  static constexpr double kWorthKeeping = 2;

  size_t packets_ = 0;
  Time period_start_ = kLongAgo;
  bool active_ = false;
};

}  // namespace fectun
