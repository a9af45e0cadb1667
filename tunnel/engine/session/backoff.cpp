#include "tunnel/engine/session/backoff.h"

namespace fectun {
namespace {

constexpr Duration kShortestRest = 400ms;
constexpr Duration kLongestRest = 2s;
constexpr int kRestShare = 8;
// With more peers down than this, rests grow so that all together get 200 calls a second.
constexpr int64_t kManyPeers = 400;
// So that sites which lost their hub together do not call it together.
constexpr int kJitterShare = 4;

}  // namespace

Time Backoff::next_retry(Time soonest, bool urgent) const {
  if (turn_ && (turn_is_urgent_ || !urgent)) return std::max(soonest, *turn_);
  return urgent ? soonest : std::max(soonest, rest_ends_);
}

bool Backoff::take_turn(Context& engine, bool urgent, Time now) {
  if (!turn_ || (urgent && now < *turn_)) {
    turn_ = engine.handshake_limit.book(urgent, now);
    turn_is_urgent_ = urgent;
  }
  if (now < *turn_) return false;
  turn_.reset();
  return true;
}

void Backoff::on_unanswered_attempt(const Context& engine, Time now) {
  first_attempt_ = std::min(first_attempt_, now);
  const int64_t down = std::ssize(engine.policy().peers) - static_cast<int64_t>(engine.peers_up);
  Duration rest = std::clamp((now - first_attempt_) / kRestShare, kShortestRest, kLongestRest) *
                  std::max(down, kManyPeers) / kManyPeers;
  if (rest > kShortestRest)
    rest -= Duration(random_number(engine.random) % (rest / kJitterShare).count());
  rest_ends_ = now + rest;
}

}  // namespace fectun
