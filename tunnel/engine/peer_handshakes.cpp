// When a peer is called, and where; and whether a newcomer with its key takes its place.
#include "tunnel/engine/peer.h"

namespace fectun {
namespace {

constexpr Duration kRekeyAfter = 120s;
// The end that follows waits longer, so that both rarely start at once.
constexpr Duration kFollowerPatience = 15s;
constexpr int64_t kRekeyAfterDatagrams = int64_t{1} << 28;

}  // namespace

Time Peer::next_handshake(Time now) const {
  Time next = paths_.active().timed(handshaker_.next_attempt());
  if (leaving_) return kNever;
  if (!handshaker_.is_answered()) next = backoff_.next_retry(next, is_urgent(std::max(next, now)));
  if (!is_up()) return next < gives_up_dialling() ? next : kNever;
  const SessionKeys& session = *keyring_.current();
  if (wants_new_keys_ || redials(std::max(next, now)) ||
      paths_.sealed() - session.sealed_before > kRekeyAfterDatagrams)
    return next;
  const Time rekey = session.created + kRekeyAfter + (follows() ? kFollowerPatience : 0s);
  return std::max(next, std::min(rekey, paths_.active().timed(paths_.suspects_newcomer_at())));
}

Time Peer::gives_up_dialling() const {
  if (!addresses().empty()) return kNever;
  return state_ == PeerState::kDown ? down_since_ + Paths::kRetryTime : kLongAgo;
}

void Peer::shake_hands(Time now) {
  if (!handshaker_.is_answered() && !backoff_.take_turn(context_.engine, is_urgent(now), now))
    return;
  const Route last = paths_.active().valid_route();
  seeks_newcomer_ = is_up() && now >= paths_.suspects_newcomer_at();
  if (is_up()) {
    return handshaker_.attempt(
        redials(now) ? dialer_.next_route(context_.engine.links, last, now) : last, now);
  }
  backoff_.on_unanswered_attempt(context_.engine, now);
  const std::optional<Route> next = dialer_.next_route(context_.engine.links, last, now);
  // A ping goes first, so that after an outage the old keys win the race.
  for (Path* path : paths_.open()) {
    if (next && path->route().device == next->device && keyring_.current() != nullptr &&
        path->liveness().last_ping() < now)
      path->ping(now);
  }
  handshaker_.attempt(next, now);
}

bool Peer::is_at_endpoint() const {
  return std::ranges::any_of(paths_.open(), [&](const Path* path) {
    return std::ranges::count(addresses(), path->route().remote) > 0;
  });
}

bool Peer::redials(Time now) const {
  return redial_.redials(prover_.is_fruitless(now), now) && !addresses().empty() &&
         !is_at_endpoint();
}

bool Peer::follows() const {
  const SessionKeys* session = keyring_.current();
  return session != nullptr && context_.engine.identity().public_key < session->remote_key;
}

bool Peer::yields_to_newcomer(const Endpoint& from, Time now) {
  if (!is_up() || paths_.has_remote(from)) return true;
  if (redial_.has_left() && !is_at_endpoint() && std::ranges::count(addresses(), from) > 0)
    return true;
  const DuplicateKeyCheck::Outcome outcome =
      duplicate_key_.on_newcomer(paths_.active().liveness(), round_trip(), now);
  if (outcome == DuplicateKeyCheck::Outcome::kAsk) paths_.active().ping(now);
  if (outcome != DuplicateKeyCheck::Outcome::kBothAlive)
    return outcome == DuplicateKeyCheck::Outcome::kGone;
  if (duplicate_warnings_.allow(now)) {
    context_.log(Severity::kWarning, fmt::format("two machines hold its key, at {} and at {}",
                                                 route().remote.text(), from.text()));
  }
  // The calls may well lead to the other one.
  const bool hands_over = prover_.is_fruitless(now) &&
                          !paths_.active().liveness().had_data_lately(now) && handovers_.allow(now);
  duplicate_ = {hands_over ? route().remote : from, now};
  return hands_over;
}

}  // namespace fectun
