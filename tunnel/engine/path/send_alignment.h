// The moments at which a call's packets leave.
#pragma once

#include "estimator/time.h"

namespace fectun {

// On a link that has stalled, each datagram holds up the speech behind it. It does so least if it
// leaves together with a packet, so timers are put off to the next one.
class SendAlignment {
 public:
  void on_packet(Duration interval, Time now) {
    last_ = now;
    interval_ = interval <= kLongestWait ? interval : Duration{};
  }

  Time at_or_after(Time due) const {
    if (interval_ == Duration{} || due <= last_ || due == kNever) return due;
    return last_ + (due - last_ + interval_ - 1us) / interval_ * interval_;
  }

 private:
  static constexpr Duration kLongestWait = 40ms;

  Time last_ = kLongAgo;
  Duration interval_{};
};

}  // namespace fectun
