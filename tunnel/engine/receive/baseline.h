// What a steady delay counts from: the quickest that packets have lately come, by any link.
#pragma once

#include "tunnel/engine/path/peer_clock.h"

namespace fectun {

// It is slower to rise than a path's own clock, so a queue or a slower link uses the delay up
// instead of adding to it, and the call keeps its alignment.
class Baseline {
 public:
  // Each takes the clock of the path that brings the calls now.
  void restart(const PeerClock& clock, Time now);
  void follow(const PeerClock& clock, Time now);
  Time earliest_arrival(const PeerClock& clock, wire::Stamp stamp, Time now) const {
    return clock.earliest_arrival(stamp, now) - std::max<Duration>(clock.lag_behind(transit_), 0s);
  }

 private:
  Duration transit_{};
  Time last_rise_ = kLongAgo;
  Time last_met_ = kLongAgo;
};

}  // namespace fectun
