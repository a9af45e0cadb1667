// What a steady delay counts from: the quickest that packets have lately come, by any link.
#pragma once

#include "tunnel/engine/path/peer_clock.h"

namespace fectun {

// It rises more slowly than a path's own clock. So a queue or a slower link uses the steady delay
// up instead of adding to it, and packets are still delivered evenly.
class Baseline {
 public:
  // Each takes the clock of the path that brings the calls now.
  void restart(const PeerClock& clock, Time now) {
    transit_ = clock.transit();
    last_met_ = now;
  }

  void follow(const PeerClock& clock, Time now) {
    if (now >= last_rise_ + kPeriod) {
      last_rise_ = now;
      transit_ += now < last_met_ + kLastingLag ? kDrift : kRise;
    }
    const Duration lag = clock.lag_behind(transit_);
    if (lag < 0s || lag > PeerClock::kJump) restart(clock, now);
    if (lag < kClose) last_met_ = now;
  }

  Time earliest_arrival(const PeerClock& clock, wire::Stamp stamp, Time now) const {
    return clock.earliest_arrival(stamp, now) - std::max<Duration>(clock.lag_behind(transit_), 0s);
  }

 private:
  static constexpr Duration kPeriod = 100ms;
  // A tenth of a millisecond a second keeps up with the clocks' drift.
  static constexpr Duration kDrift = 10us;
  // A lag that has lasted this long is a new route, and is followed as slowly as the delay changes.
  static constexpr Duration kLastingLag = 1min;
  static constexpr Duration kRise = 100us;
  static constexpr Duration kClose = 3ms;

  Duration transit_{};
  Time last_rise_ = kLongAgo;
  Time last_met_ = kLongAgo;
};

}  // namespace fectun
