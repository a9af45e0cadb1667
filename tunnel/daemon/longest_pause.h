// The longest that the packet loop has lately left packets waiting.
#pragma once

#include <algorithm>
#include <array>

#include "estimator/time.h"

namespace fectun {

class LongestPause {
 public:
  void add(Duration pause, Time now) {
    Period& period = periods_[number_of(now) % periods_.size()];
    if (period.number != number_of(now)) period = {number_of(now), {}};
    period.longest = std::max(period.longest, pause);
  }

  // Of the last 60 to 70 s, so that a scrape each minute misses none.
  Duration lately(Time now) const {
    Duration longest{};
    for (const Period& period : periods_) {
      if (period.number + periods_.size() > number_of(now))
        longest = std::max(longest, period.longest);
    }
    return longest;
  }

 private:
  struct Period {
    size_t number = 0;
    Duration longest{};
  };

  static size_t number_of(Time time) { return time.time_since_epoch() / 10s; }

  std::array<Period, 7> periods_;
};

}  // namespace fectun
