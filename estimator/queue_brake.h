// Stops repairs at the first sign of a queue, before anyone can tell whose it is.
#pragma once

#include <algorithm>
#include <array>

#include "estimator/time.h"

namespace fectun::estimator {

// A queue in either direction makes acks overdue. On a narrow line, the copies that follow would
// fill it sooner than its growth could be measured. One of these watches one direction.
class QueueBrake {
 public:
  // `delay` is a datagram's time on its way, plus some constant.
  void on_delay(Time sent, Duration delay, Time now);
  void on_call(Time now);

  bool holds(Time now) const { return now < until_; }
  // When the queue was last short.
  Time last_short() const { return last_short_; }
  // Over the least delay of the last minute or so.
  Duration queue(Duration delay) const { return delay - std::ranges::min(least_); }

 private:
  std::array<Duration, 2> least_{Duration::max(), Duration::max()};  // in this period, and the last
  Time period_began_ = kLongAgo;
  Time last_sent_ = kLongAgo;
  Duration last_delay_{};
  Duration rise_{};
  Duration fall_{};  // the steepest of late: a radio link's delay jumps, and a queue only drains
  Time last_call_ = kLongAgo;
  Time call_began_ = kLongAgo;
  Time applied_ = kLongAgo;
  Time last_short_ = kLongAgo;
  Time until_ = kLongAgo;
};

}  // namespace fectun::estimator
