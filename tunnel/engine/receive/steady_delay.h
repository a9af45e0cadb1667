// The delay of `delivery: auto`. All flows from a peer share it, so that they stay in step.
#pragma once

#include "estimator/delay_need.h"
#include "tunnel/engine/receive/baseline.h"

namespace fectun {

// It follows the path's need: at once between calls, by steps in pauses, and else by a slow drift.
class SteadyDelay {
 public:
  // An original has come, after a gap of so many in its flow.
  void on_packet(const PeerClock& clock, int64_t missing, bool starts_flow, Time now);
  void on_repair(Duration lateness) { need_.on_repair(lateness); }

  Duration current() const { return std::chrono::duration_cast<Duration>(current_); }
  Duration needed() const { return need_.delay(); }
  const Baseline& baseline() const { return baseline_; }

 private:
  estimator::DelayNeed need_;
  Baseline baseline_;
  std::chrono::nanoseconds current_{};  // a trunk's packets are microseconds apart
  Time last_packet_ = kLongAgo;
};

}  // namespace fectun
