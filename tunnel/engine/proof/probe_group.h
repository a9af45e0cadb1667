// The flows that share both addresses and a class. A probe of one speaks for the path of all.
#pragma once

#include <algorithm>

#include "estimator/time.h"

namespace fectun {

// The probes of a flow, or of a lane.
struct Asking {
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
  // A tunnel_probe that is further behind its probe proves nothing.
  static constexpr Duration kMostLag = 40ms;

  Asking asking;
  size_t flows = 0;

  // `in_use` says that the flow was in the tunnel. Returns whether the race was close enough.
  bool on_race(Duration lag, bool in_use, Time now) {
    lag_ += (std::clamp<Duration>(lag, -kLagClamp, kLagClamp) - lag_) / kLagGain;
    if (lag <= kMostLag) {
      asking.unanswered_since = kNever;
      return true;
    }
    last_slow_ = now;
    if (lag_ > kMostLag || lag > kPlainLag) hold(in_use, now);
    return false;
  }

  // Voids the proofs of all its flows.
  void lapse(Time now) {
    if (last_slow_ >= asking.unanswered_since) hold(true, now);
    asking.unanswered_since = kNever;
    lapsed_ = now;
  }
  bool has_lapsed_since(Time time) const { return lapsed_ > time; }
  bool is_held(Time now) const { return now < held_until_; }

 private:
  // One delay spike must not outweigh the races around it.
  static constexpr Duration kLagClamp = 120ms;
  // No jitter parts two packets by this much.
  static constexpr Duration kPlainLag = 250ms;
  static constexpr int kLagGain = 8;
  static constexpr Duration kFirstHold = 4s;
  static constexpr Duration kLongestHold = 256s;

  // Only a move that had to be undone makes the next wait longer.
  void hold(bool undoes_a_move, Time now) {
    if (is_held(now)) return;
    if (now > held_until_ + kLongestHold) next_hold_ = kFirstHold;
    held_until_ = now + (undoes_a_move ? next_hold_ : kFirstHold);
    if (undoes_a_move) next_hold_ = std::min(4 * next_hold_, kLongestHold);
    asking.unanswered_since = kNever;
    lag_ = {};
  }

  Duration lag_{};
  Duration next_hold_ = kFirstHold;
  Time last_slow_ = kLongAgo;
  Time lapsed_ = kLongAgo;
  Time held_until_ = kLongAgo;
};

}  // namespace fectun
