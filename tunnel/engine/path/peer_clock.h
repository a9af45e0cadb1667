// Relates the peer's stamps to our clock, which need not agree with its own in value or in rate.
#pragma once

#include "tunnel/wire/unit.h"

namespace fectun {

// The least (arrival - stamp) of the last one to two seconds is the clocks' offset plus the path's
// delay. Forgetting it that quickly follows drift and changes of route.
class PeerClock {
 public:
  void observe(wire::Stamp stamp, Time now);

  // When a datagram with this stamp would have arrived, had nothing delayed it. It errs early:
  // stamps are rounded, and under jitter even the quickest datagram was delayed a little.
  Time earliest_arrival(wire::Stamp stamp, Time now) const {
    return now - lateness(stamp, now) - wire::kTick - std::min<Duration>(jitter() / 12, 3ms);
  }

  // How much of the delay in that is new. A queue of a few seconds has not changed the path.
  Duration recent_rise() const { return least_ - settled_; }
  // How much later than that a datagram has lately been.
  Duration jitter() const { return std::max(current_.most, previous_.most) - least_; }
  // The clocks' offset plus the path's delay: only its differences mean anything.
  Duration transit() const { return least_; }
  Duration lag_behind(Duration transit) const;

 private:
  struct Extremes {
    Duration least{};
    Duration most{};
  };

  Duration lateness(wire::Stamp stamp, Time now) const;

  Extremes current_;
  Extremes previous_;
  Duration least_{};
  Duration settled_{};  // falls with least_ at once, and rises with it late
  Time risen_since_ = kNever;
  Time period_start_ = kLongAgo;
};

}  // namespace fectun
