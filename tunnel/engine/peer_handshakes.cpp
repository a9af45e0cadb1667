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
  Time next = paths_.carrier().timed(handshaker_.next_attempt());
  if (leaving_) return kNever;
  if (!handshaker_.is_answered()) next = backoff_.next_call(next, is_urgent(std::max(next, now)));
  if (!is_up()) return next < gives_up_calling() ? next : kNever;
  const Session& session = *sessions_.current();
  if (wants_new_keys_ || calls_home(std::max(next, now)) ||
      paths_.sealed() - session.sealed_before > kRekeyAfterDatagrams)
    return next;
  const Time rekey = session.created + kRekeyAfter + (follows() ? kFollowerPatience : 0s);
  return std::max(next, std::min(rekey, paths_.carrier().timed(paths_.suspects_newcomer_at())));
}

Time Peer::gives_up_calling() const {
  if (!addresses().empty()) return kNever;
  return state_ == PeerState::kDown ? down_since_ + Paths::kCallingTime : kLongAgo;
}

void Peer::shake_hands(Time now) {
  if (!handshaker_.is_answered() && !backoff_.take_turn(context_.engine, is_urgent(now), now))
    return;
  const Route last = paths_.carrier().valid_route();
  seeks_newcomer_ = is_up() && now >= paths_.suspects_newcomer_at();
  if (is_up()) {
    return handshaker_.attempt(
        calls_home(now) ? dialer_.next_route(context_.engine.links, last, now) : last, now);
  }
  backoff_.on_unanswered_call(context_.engine, now);
  const std::optional<Route> next = dialer_.next_route(context_.engine.links, last, now);
  // A ping goes first, so that after an outage the old keys win the race.
  for (Path* path : paths_.open()) {
    if (next && path->route().device == next->device && sessions_.current() != nullptr &&
        path->liveness().last_ping() < now)
      path->ping(now);
  }
  handshaker_.attempt(next, now);
}

bool Peer::is_home() const {
  return std::ranges::any_of(paths_.open(), [&](const Path* path) {
    return std::ranges::count(addresses(), path->route().remote) > 0;
  });
}

bool Peer::calls_home(Time now) const {
  return homing_.calls_home(prover_.is_fruitless(now), now) && !addresses().empty() && !is_home();
}

bool Peer::follows() const {
  const Session* session = sessions_.current();
  return session != nullptr && context_.engine.identity().public_key < session->remote_key;
}

bool Peer::yields_to_newcomer(const Endpoint& from, Time now) {
  if (!is_up() || ways() == Ways::kRouted || paths_.has_remote(from)) return true;
  if (homing_.has_left() && !is_home() && std::ranges::count(addresses(), from) > 0) return true;
  const Rivalry::Outcome outcome =
      rivalry_.on_newcomer(paths_.carrier().liveness(), round_trip(), now);
  if (outcome == Rivalry::Outcome::kAsk) paths_.carrier().ping(now);
  if (outcome != Rivalry::Outcome::kBothAlive) return outcome == Rivalry::Outcome::kGone;
  if (duplicate_warnings_.allow(now)) {
    context_.log(Severity::kWarning, fmt::format("two machines hold its key, at {} and at {}",
                                                 route().remote.text(), from.text()));
  }
  // The calls may well lead to the other one.
  const bool hands_over = prover_.is_fruitless(now) &&
                          !paths_.carrier().liveness().had_data_lately(now) &&
                          handovers_.allow(now);
  duplicate_ = {hands_over ? route().remote : from, now};
  return hands_over;
}

}  // namespace fectun
