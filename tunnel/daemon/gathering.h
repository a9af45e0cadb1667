// Trades a little delay for far fewer wake-ups, and only when there is load to gain from.
#pragma once

#include <cstddef>

#include "estimator/time.h"

namespace fectun {

// Under load the loop sleeps for a fixed window instead of waking for each packet. The packets of
// a window then share system calls, datagrams and their encryption.
class Gathering {
 public:
  void on_packet() { load_ += 1; }
  // Full datagrams come in batches, several for one wake-up, so each counts as an eighth.
  void on_datagram(size_t size) { load_ += size > kFullDatagram ? 0.125 : 1; }

  void on_batch(Time now) {
    if (now < period_start_ + kPeriod) return;
    const double per_window = load_ * to_seconds(kWindow) / to_seconds(now - period_start_);
    active_ = per_window >= (active_ ? kWorthKeeping : kWorthStarting);
    load_ = 0;
    period_start_ = now;
  }

  bool active() const { return active_; }

  static constexpr Duration kWindow = 900us;

 private:
  // Longer than a voice frame, so that one call's burst does not pass for load.
  static constexpr Duration kPeriod = 40ms;
  static constexpr size_t kFullDatagram = 1000;
  // In arrivals for each window.
  static constexpr double kWorthStarting = 5;
  static constexpr double kWorthKeeping = 3.5;

  double load_ = 0;
  Time period_start_ = kLongAgo;
  bool active_ = false;
};

}  // namespace fectun
