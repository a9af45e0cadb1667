#include "tunnel/engine/session/backoff.h"

#include "tunnel/wire/timing.h"

namespace fectun {
namespace {

constexpr Duration kShortestRest = wire::kHandshakeRetry;
constexpr Duration kLongestRest = 2s;
constexpr int kRestShare = 8;
// With more peers down than this, rests grow so that all together get 200 handshakes a second.
constexpr int64_t kManyPeers = 400;
// So that sites which lost their hub together do not dial it together.
constexpr int kJitterShare = 4;

}  // namespace

Time Backoff::next_retry(Time soonest, bool urgent) const {
  if (turn_ && (turn_is_urgent_ || !urgent)) return std::max(soonest, *turn_);
  return urgent ? soonest : std::max(soonest, rest_ends_);
}

bool Backoff::take_turn(HandshakeRateLimit& limit, bool urgent, Time now) {
  if (!turn_ || (urgent && now < *turn_)) {
    turn_ = limit.book(urgent, now);
    turn_is_urgent_ = urgent;
  }
  if (now < *turn_) return false;
  turn_.reset();
  return true;
}

void Backoff::on_unanswered_attempt(size_t peers_down, const RandomSource& random, Time now) {
  first_attempt_ = std::min(first_attempt_, now);
  const auto down = static_cast<int64_t>(peers_down);
  Duration rest = std::clamp((now - first_attempt_) / kRestShare, kShortestRest, kLongestRest) *
                  std::max(down, kManyPeers) / kManyPeers;
  if (rest > kShortestRest) rest -= Duration(random_number(random) % (rest / kJitterShare).count());
  rest_ends_ = now + rest;
}

}  // namespace fectun
