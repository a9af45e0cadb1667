// When the far end has lately fallen silent for longer than is usual for it.
#pragma once

#include <array>

#include "estimator/instant.h"

namespace fectun::estimator {

class Silences {
 public:
  // `unbroken` says that none of its datagrams was lost since the last.
  void on_heard(bool unbroken, Instant now);

  // When the next silence begins, or the present one began.
  Instant onset() const { return last_heard_ + usual_gap_; }
  // How long one had lasted at `time`, which is not in the future; negative if there was none.
  Span age_at(Instant time) const;
  bool holds(Instant time) const { return age_at(time) >= Span{}; }
  bool any_since(Instant time, Instant now) const {
    return now >= onset() || time < past_[newest_].end;
  }

 private:
  struct Silence {
    Instant begin = kDistantPast;
    Instant end = kDistantPast;
  };

  Instant last_heard_ = kDistantFuture;
  Span usual_gap_{};
  std::array<Span, 8> gaps_{};
  size_t next_gap_ = 0;
  std::array<Silence, 16> past_{};
  size_t newest_ = 0;
};

}  // namespace fectun::estimator
