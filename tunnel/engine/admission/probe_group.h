// Flows with the same two addresses and DSCP take the same path, so a probe of one tests it for
// all.
#pragma once

#include <algorithm>

#include "tunnel/wire/timing.h"

namespace fectun {

// When a flow, or a group, was last probed, and since when it has waited for an answer.
struct ProbeTimer {
  Time last = kLongAgo;
  Time unanswered_since = kNever;

  void on_probe(Time now) {
    last = now;
    unanswered_since = std::min(unanswered_since, now);
  }
  bool is_waiting() const { return unanswered_since != kNever; }
};

class ProbeGroup {
 public:
  ProbeTimer timer;
  size_t flows = 0;

  // `lag` is how long after a probe its tunnel probe arrived, and `in_use` says that the flow was
  // in the tunnel. Returns whether the tunnel was quick enough.
  bool on_race(Duration lag, bool in_use, Time now) {
    lag_ += (std::clamp<Duration>(lag, -kLagClamp, kLagClamp) - lag_) / kLagGain;
    if (lag <= wire::kMostProbeLag) {
      timer.unanswered_since = kNever;
      return true;
    }
    last_slow_ = now;
    if (lag_ > wire::kMostProbeLag || lag > kPlainLag) hold(in_use, now);
    return false;
  }

  // Voids the proofs of all its flows.
  void lapse(Time now) {
    if (last_slow_ >= timer.unanswered_since) hold(true, now);
    timer.unanswered_since = kNever;
    lapsed_ = now;
  }
  bool has_lapsed_since(Time time) const { return lapsed_ > time; }
  // Whether its flows are kept on the direct path, because the tunnel was slower.
  bool is_held(Time now) const { return now < held_until_; }

 private:
  // One delay spike must not outweigh the races around it.
  static constexpr Duration kLagClamp = 120ms;
  // No jitter parts two packets by this much.
  static constexpr Duration kPlainLag = 250ms;
  static constexpr int kLagGain = 8;
  static constexpr Duration kFirstHold = 4s;
  static constexpr Duration kLongestHold = 256s;

  // The next hold is longer only if this one takes flows out of the tunnel again.
  void hold(bool was_in_use, Time now) {
    if (is_held(now)) return;
    if (now > held_until_ + kLongestHold) next_hold_ = kFirstHold;
    held_until_ = now + (was_in_use ? next_hold_ : kFirstHold);
    if (was_in_use) next_hold_ = std::min(4 * next_hold_, kLongestHold);
    timer.unanswered_since = kNever;
    lag_ = {};
  }

  Duration lag_{};
  Duration next_hold_ = kFirstHold;
  Time last_slow_ = kLongAgo;
  Time lapsed_ = kLongAgo;
  Time held_until_ = kLongAgo;
};

}  // namespace fectun
