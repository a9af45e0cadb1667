// When to call a peer next: ever more seldom while it stays down and no call needs it.
#pragma once

#include "tunnel/engine/context.h"

namespace fectun {

class Backoff {
 public:
  // `soonest` is the handshake's own pace, which holds while the peer is `urgent`.
  Time next_retry(Time soonest, bool urgent) const;
  // Call it from then on. If it is false, next_retry() has moved to our turn.
  bool take_turn(Context& engine, bool urgent, Time now);
  void on_unanswered_attempt(const Context& engine, Time now);
  // There is reason to hope.
  void start_over() { *this = {}; }

 private:
  Time first_attempt_ = kNever;
  Time rest_ends_ = kLongAgo;
  std::optional<Time> turn_;
  bool turn_is_urgent_ = false;
};

}  // namespace fectun
