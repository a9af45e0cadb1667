// When the far end has lately fallen silent for longer than is usual for it.
#pragma once

#include <array>

#include "estimator/time.h"

namespace fectun::estimator {

class Silences {
 public:
  // `unbroken` says that none of its datagrams was lost since the last.
  void on_heard(bool unbroken, Time now);

  // When the next silence begins, or the present one began.
  Time onset() const { return last_heard_ + usual_gap_; }
  // How long one had lasted at `time`, which is not in the future; negative if there was none.
  Duration age_at(Time time) const;
  bool holds(Time time) const { return age_at(time) >= Duration{}; }
  bool any_since(Time time, Time now) const { return now >= onset() || time < past_[newest_].end; }

 private:
  struct Silence {
    Time begin = kLongAgo;
    Time end = kLongAgo;
  };

  Time last_heard_ = kNever;
  Duration usual_gap_{};
  std::array<Duration, 8> gaps_{};
  size_t next_gap_ = 0;
  std::array<Silence, 16> past_{};
  size_t newest_ = 0;
};

}  // namespace fectun::estimator
