// When to retry a handshake: ever more seldom while the peer stays down and no call needs it.
#pragma once

#include <optional>

#include "tunnel/crypto/keys.h"
#include "tunnel/engine/session/handshake_rate_limit.h"

namespace fectun {

class Backoff {
 public:
  // `soonest` is the handshake's own pace, which holds while the peer is `urgent`.
  Time next_retry(Time soonest, bool urgent) const;
  // Once that time has come: whether the rate limit allows the handshake now. If not,
  // next_retry() has moved to when it will.
  bool take_turn(HandshakeRateLimit& limit, bool urgent, Time now);
  void on_unanswered_attempt(size_t peers_down, const RandomSource& random, Time now);
  // Restarts the backoff, because the peer was heard or its address changed.
  void start_over() { *this = {}; }

 private:
  Time first_attempt_ = kNever;
  Time rest_ends_ = kLongAgo;
  std::optional<Time> turn_;
  bool turn_is_urgent_ = false;
};

}  // namespace fectun
