#include "estimator/silences.h"

#include <algorithm>
#include <utility>

namespace fectun::estimator {

void Silences::on_heard(bool unbroken, Time now) {
  if (now > onset()) past_[newest_ = (newest_ + 1) % past_.size()] = {onset(), now};
  const Duration gap = now - std::exchange(last_heard_, now);
  if (!unbroken || gap <= Duration{}) return;
  gaps_[next_gap_++ % gaps_.size()] = gap;
  // The second longest, so that one pause does not hide the next.
  Duration longest{};
  usual_gap_ = {};
  for (const Duration each : gaps_) {
    usual_gap_ = std::max(usual_gap_, std::min(each, longest));
    longest = std::max(longest, each);
  }
}

Duration Silences::age_at(Time time) const {
  if (time >= last_heard_) return time - onset();
  for (size_t back = 0; back < past_.size(); ++back) {
    const Silence& silence = past_[(newest_ + past_.size() - back) % past_.size()];
    if (time >= silence.begin) return time < silence.end ? time - silence.begin : Duration::min();
  }
  return Duration::min();
}

}  // namespace fectun::estimator
