// When the far end has lately fallen silent for longer than is usual for it.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "estimator/time.h"

namespace fectun::estimator {

class Silences {
 public:
  // `unbroken` says that none of its datagrams was lost since the last.
  void on_heard(bool unbroken, Time now) {
    if (now > onset()) past_[newest_ = (newest_ + 1) % past_.size()] = {onset(), now};
    const Duration gap = now - std::exchange(last_heard_, now);
    if (!unbroken || gap <= Duration{}) return;
    gaps_[next_gap_++ % gaps_.size()] = gap;
    // The usual gap is the second longest recent one, so that one pause does not hide the next.
    Duration longest{};
    usual_gap_ = {};
    for (const Duration each : gaps_) {
      usual_gap_ = std::max(usual_gap_, std::min(each, longest));
      longest = std::max(longest, each);
    }
  }

  // When the next silence begins, or the present one began.
  Time onset() const { return last_heard_ + usual_gap_; }
  // How long one had lasted at `time`, which is not in the future; negative if there was none.
  Duration age_at(Time time) const {
    if (time >= last_heard_) return time - onset();
    for (size_t back = 0; back < past_.size(); ++back) {
      const Silence& silence = past_[(newest_ + past_.size() - back) % past_.size()];
      if (time >= silence.begin) return time < silence.end ? time - silence.begin : Duration::min();
    }
    return Duration::min();
  }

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
