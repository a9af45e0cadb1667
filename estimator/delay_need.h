// How long a receiver should delay all packets, so that repaired ones keep their place among them.
#pragma once

#include <array>
#include <cstdint>

#include "estimator/time.h"

namespace fectun::estimator {

// The delay covers nearly all of the path's repairs, or is zero: with less, the application's
// buffer would grow as well. A longer delay needs more loss to justify it. Each bound has
// hysteresis, since a change can be heard.
class DelayNeed {
 public:
  // A packet has arrived at the first attempt, with `missing` packets lost just before it.
  void on_packet(int64_t missing, Time now);
  // A repair has come this much later than its original would have.
  void on_repair(Duration lateness);

  Duration delay() const { return delay_; }

 private:
  static constexpr int kBins = 64;

  // Packets, or else seconds' worth of them.
  struct Counts {
    double packets = 0;
    double lost = 0;
    double repaired = 0;
  };

  void remember(Duration busy, Duration idle);
  void decide();
  Duration covering(double share) const;

  Counts recent_;
  // These are weighted by time, so that a video call does not outweigh the voice calls around it.
  Counts seconds_;
  std::array<float, kBins> repairs_{};  // by lateness

  Time last_decision_ = kLongAgo;
  Duration delay_{};
};

}  // namespace fectun::estimator
