// Tells a flow that is too fast to be a call.
#pragma once

#include <algorithm>
#include <cstdint>

#include "estimator/time.h"

namespace fectun::estimator {

class BulkGate {
 public:
  // `max_rate` is in bits a second.
  void on_packet(size_t size, uint64_t max_rate, Time now) {
    const double cost =
        8.0 * static_cast<double>(std::max(size, kLeastSize)) / static_cast<double>(max_rate);
    const double elapsed = to_seconds(now - last_packet_);
    last_packet_ = now;
    behind_ = std::min(std::max(behind_ - elapsed, 0.0) + cost, 2 * kBurst);
    far_behind_ = std::min(std::max(far_behind_ - elapsed, 0.0) + cost / 2, 2 * kBurst);
    if (behind_ > kBurst) last_excess_ = now;
  }

  bool is_bulk(Time now) const { return now < last_excess_ + kMemory; }
  // At twice that rate.
  bool is_flood() const { return far_behind_ > kBurst; }

 private:
  // A small packet takes as much work as a large one.
  static constexpr size_t kLeastSize = 300;
  // In seconds of the rate: room for any key frame.
  static constexpr double kBurst = 0.3;
  static constexpr Duration kMemory = 5s;

  // How long the packets so far would wait, at the rate and at twice that.
  double behind_ = 0;
  double far_behind_ = 0;
  Time last_packet_ = kLongAgo;
  Time last_excess_ = kLongAgo;
};

}  // namespace fectun::estimator
