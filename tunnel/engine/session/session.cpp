#include "tunnel/engine/session/session.h"

#include <fmt/format.h>

#include <algorithm>

namespace fectun {
namespace {

constexpr Duration kRekeyAfter = 120s;
// The end with the lower key waits longer, so that both rarely start at once.
constexpr Duration kFollowerPatience = 15s;
constexpr int64_t kRekeyAfterDatagrams = Keyring::kMaxDatagrams / 4;
// A peer whose links have used up their month would pay for each attempt.
constexpr Duration kGapWhileSpent = 1h;
constexpr int kGoodbyes = 3;

}  // namespace

Session::Session(HandshakeContext& context, const PeerPolicy& policy, const LocalLinks& links,
                 Keyring& keyring, Paths& paths, PeerLog& log)
    : context_(context),
      policy_(policy),
      links_(links),
      keyring_(keyring),
      paths_(paths),
      log_(log),
      handshaker_(context, policy, keyring, paths, log) {}

bool Session::go_up(Time now) {
  if (is_up() || leaving_ || keyring_.current() == nullptr || !paths_.any_up()) return false;
  state_ = PeerState::kUp;
  ++context_.peers_up;
  handshaker_.cancel();
  handshaker_.forget_other_version();
  dialer_.on_answered();
  backoff_.start_over();
  paths_.review(now);
  log_.write(Severity::kNotice, fmt::format("up, at {}", route().remote.text()));
  return true;
}

bool Session::go_down(std::string_view reason, Time now) {
  if (!is_up()) return false;
  state_ = PeerState::kDown;
  --context_.peers_up;
  paths_.go_down(now);
  down_since_ = now;
  log_.write(leaving_ ? Severity::kNotice : Severity::kWarning, fmt::format("down ({})", reason));
  return true;
}

void Session::say_goodbye(Time now) {
  leaving_ = true;
  handshaker_.cancel();
  for (Path* path : paths_.open()) {
    for (int i = 0; i < kGoodbyes && keyring_.current() != nullptr; ++i) {
      path->flush(now);
      path->send_control(wire::GoodbyeFrame{}, now);
    }
    path->flush(now);
  }
}

bool Session::accepts_newcomer(const Endpoint& from, bool calls_miss_peer, Time now) {
  if (!is_up() || paths_.has_remote(from)) return true;
  if (redial_.has_left() && !is_at_endpoint() && std::ranges::count(addresses(), from) > 0)
    return true;
  Path& active = paths_.active();
  using Outcome = DuplicateKeyCheck::Outcome;
  const Outcome outcome = duplicate_key_.on_newcomer(active.liveness(), active.round_trip(), now);
  if (outcome == Outcome::kAsk) active.ping(now);
  if (outcome != Outcome::kBothAlive) return outcome == Outcome::kGone;

  if (duplicate_warnings_.allow(now)) {
    log_.write(Severity::kWarning, fmt::format("two machines hold its key, at {} and at {}",
                                               route().remote.text(), from.text()));
  }
  // If our probes do not reach the known daemon, the calls most likely lead to the new one.
  const bool hands_over =
      calls_miss_peer && !active.liveness().had_data_lately(now) && handovers_.allow(now);
  duplicate_ = {hands_over ? route().remote : from, now};
  return hands_over;
}

void Session::on_heard(Time now) {
  if (state_ != PeerState::kDown) return;
  down_since_ = now;
  backoff_.start_over();
}

void Session::on_confirmed(bool we_dialled) {
  wants_new_keys_ = false;
  if (we_dialled) redial_.on_handshake();
  handshaker_.cancel();
  greeting_ = keyring_.current()->remote;
}

bool Session::follow(Path& path, const Route& route, Paths::Trust trust, Time now) {
  const bool moves = route.remote != path.route().remote;
  if (moves && path.is_up() && move_notices_.allow(now))
    log_.write(Severity::kInfo, fmt::format("moved to {}", route.remote.text()));
  const bool was_at_endpoint = moves && is_at_endpoint();
  if (!paths_.follow(path, route, trust, now)) return false;
  if (was_at_endpoint && !is_at_endpoint()) redial_.on_leaving(now);
  return true;
}

void Session::expire(Time now) {
  keyring_.expire(paths_.sealed(), now);
  if (seeks_newcomer_ && now < paths_.suspects_newcomer_at()) {
    seeks_newcomer_ = false;
    handshaker_.cancel();
  }
}

Time Session::run_timers(bool calls_miss_peer, Time now) {
  if (const Time next = next_handshake(calls_miss_peer, now); now < next) return next;
  shake_hands(calls_miss_peer, now);
  return next_handshake(calls_miss_peer, now);
}

Time Session::next_handshake(bool calls_miss_peer, Time now) const {
  if (leaving_) return kNever;
  Time next = paths_.active().aligned(handshaker_.next_attempt());
  if (!handshaker_.is_answered()) next = backoff_.next_retry(next, is_urgent(std::max(next, now)));
  if (paths_.to_dial().is_spent_at_peer())
    next = std::max(next, std::max(down_since_, last_attempt_) + kGapWhileSpent);
  if (!is_up()) return next < gives_up_dialling() ? next : kNever;
  const SessionKeys& keys = *keyring_.current();
  if (wants_new_keys_ || redials(calls_miss_peer, std::max(next, now)) ||
      paths_.sealed() - keys.sealed_before > kRekeyAfterDatagrams)
    return next;
  const Time rekey = keys.created + kRekeyAfter + (keys.follows ? kFollowerPatience : 0s);
  return std::max(next, std::min(rekey, paths_.active().aligned(paths_.suspects_newcomer_at())));
}

Time Session::gives_up_dialling() const {
  if (!addresses().empty()) return kNever;
  return state_ == PeerState::kDown ? down_since_ + PingSchedule::kRetryTime : kLongAgo;
}

void Session::shake_hands(bool calls_miss_peer, Time now) {
  if (!handshaker_.is_answered() && !backoff_.take_turn(context_.limit, is_urgent(now), now))
    return;
  last_attempt_ = now;
  const Route last = paths_.to_dial().valid_route();
  seeks_newcomer_ = is_up() && now >= paths_.suspects_newcomer_at();
  if (is_up()) {
    return handshaker_.attempt(
        redials(calls_miss_peer, now) ? dialer_.next_route(links_, last, now) : last, now);
  }
  const size_t peers = context_.roster->policy().peers.size();
  backoff_.on_unanswered_attempt(peers - std::min(context_.peers_up, peers), context_.random, now);
  const std::optional<Route> next = dialer_.next_route(links_, last, now);
  // A ping goes first: if it is answered, the old keys still work, and the handshake is dropped.
  for (Path* path : paths_.open()) {
    if (next && path->route().device == next->device && keyring_.current() != nullptr &&
        path->liveness().last_ping() < now)
      path->ping(now);
  }
  handshaker_.attempt(next, now);
}

bool Session::is_at_endpoint() const {
  return std::ranges::any_of(paths_.open(), [&](const Path* path) {
    return std::ranges::count(addresses(), path->route().remote) > 0;
  });
}

bool Session::redials(bool calls_miss_peer, Time now) const {
  return redial_.is_due(calls_miss_peer, now) && !addresses().empty() && !is_at_endpoint();
}

void Session::apply_policy(bool keys_changed, bool greets_again) {
  if (keys_changed || greets_again) {
    handshaker_.cancel();
    backoff_.start_over();
  }
  wants_new_keys_ = wants_new_keys_ || greets_again;
  for (const HostPort& endpoint : policy_.endpoints) {
    if (const std::optional<Address> address = Address::parse(endpoint.host))
      dialer_.set_addresses(endpoint, {{*address, endpoint.port}});
  }
  list_addresses();
  keyring_.drop_revoked(policy_);
}

void Session::set_addresses(const HostPort& endpoint, std::vector<Endpoint> addresses) {
  dialer_.set_addresses(endpoint, std::move(addresses));
  list_addresses();
}

void Session::list_addresses() {
  const std::vector<Endpoint> before = addresses();
  paths_.set_destinations(dialer_.list(policy_.endpoints));
  if (addresses() != before) backoff_.start_over();
}

void Session::describe(PeerStatus& status) const {
  const bool is_new = state_ == PeerState::kConnecting;
  status.state = is_new && addresses().empty() ? PeerState::kWaiting : state_;
  if (!is_new) {
    status.endpoint = route().remote;
  } else if (!addresses().empty()) {
    status.endpoint = addresses().front();
  }
  if (!is_up()) status.other_version = handshaker_.other_version();
  status.duplicate = duplicate_;
}

}  // namespace fectun
