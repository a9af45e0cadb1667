// When to retry a handshake: ever more seldom while the peer stays down and no call needs it.
#pragma once

#include <optional>

#include "tunnel/crypto/keys.h"
#include "tunnel/engine/session/handshake_rate_limit.h"
#include "tunnel/wire/timing.h"

namespace fectun {

class Backoff {
 public:
  // `soonest` is the handshake's own retry time. It holds while the peer is up or a call wants it.
  Time next_retry(Time soonest, bool urgent) const {
    if (turn_ && (turn_is_urgent_ || !urgent)) return std::max(soonest, *turn_);
    return urgent ? soonest : std::max(soonest, rest_ends_);
  }

  // Once that time has come: whether the rate limit allows the handshake now. If not,
  // next_retry() has moved to when it will.
  bool take_turn(HandshakeRateLimit& limit, bool urgent, Time now) {
    if (!turn_ || (urgent && now < *turn_)) {
      turn_ = limit.book(urgent, now);
      turn_is_urgent_ = urgent;
    }
    if (now < *turn_) return false;
    turn_.reset();
    return true;
  }

  void on_unanswered_attempt(size_t peers_down, const RandomSource& random, Time now) {
    first_attempt_ = std::min(first_attempt_, now);
    const auto down = static_cast<int64_t>(peers_down);
    Duration rest = std::clamp((now - first_attempt_) / kRestShare, kShortestRest, kLongestRest) *
                    std::max(down, kManyPeers) / kManyPeers;
    if (rest > kShortestRest)
      rest -= Duration(random_number(random) % (rest / kJitterShare).count());
    rest_ends_ = now + rest;
  }

  // Restarts the backoff, because the peer was heard or its address changed.
  void start_over() { *this = {}; }

 private:
  static constexpr Duration kShortestRest = wire::kHandshakeRetry;
  static constexpr Duration kLongestRest = 2s;
  static constexpr int kRestShare = 8;
  // With more peers down than this, rests grow so that all together get 200 handshakes a second.
  static constexpr int64_t kManyPeers = 200 * kLongestRest / 1s;
  // So that sites which lost their hub together do not dial it together.
  static constexpr int kJitterShare = 4;

  Time first_attempt_ = kNever;
  Time rest_ends_ = kLongAgo;
  std::optional<Time> turn_;
  bool turn_is_urgent_ = false;
};

}  // namespace fectun
