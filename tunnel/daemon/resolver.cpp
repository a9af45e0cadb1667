#include "tunnel/daemon/resolver.h"

namespace fectun {
namespace {

constexpr size_t kMaxRunning = 32;
constexpr Duration kRetryInterval = 1s;
constexpr Duration kRetryWhileUp = 1min;

}  // namespace

void Resolver::apply_policy(std::shared_ptr<const Roster> roster) {
  worker_->post([this, roster = std::move(roster)] {
    give_way_to_packets();
    list_names(roster->policy());
    poll();
  });
}

void Resolver::list_names(const Policy& policy) {
  std::map<Name, Lookup> old = std::exchange(lookups_, {});
  const auto list = [&](const std::string& peer, const std::vector<HostPort>& endpoints) {
    for (const HostPort& endpoint : endpoints) {
      if (!Address::parse(endpoint.host)) lookups_[{peer, endpoint}] = old[{peer, endpoint}];
    }
  };
  for (const PeerPolicy& peer : policy.peers) list(peer.name, peer.endpoints);
  if (policy.relay) list("", policy.self.endpoints);
  has_names_ = !lookups_.empty();
}

void Resolver::poll() {
  if (!has_names_ || is_polling_.exchange(true)) return;
  worker_->post([this] {
    try {
      start_due(boot_clock());
      is_polling_ = false;
    } catch (const std::future_error&) {
      // The daemon is stopping.
    }
  });
}

void Resolver::start_due(Time now) {
  for (size_t left = lookups_.size(); left > 0 && running_ < kMaxRunning;) {
    std::vector<Name> names = next_due(left, now);
    if (names.empty()) continue;
    loop_.call([&] {
      std::erase_if(names, [&](const Name& name) {
        if (name.first.empty()) return false;
        const Peer* peer = engine_.find_peer(name.first, boot_clock());
        return peer == nullptr || (peer->is_up() && (peer->session().knows(name.second) ||
                                                     now < lookups_[name].next + kRetryWhileUp));
      });
    });
    for (const Name& name : names) start(name);
  }
}

// Going on from the last name gives each its turn when more are due than may run.
std::vector<Resolver::Name> Resolver::next_due(size_t& left, Time now) {
  std::vector<Name> names;
  for (auto next = lookups_.upper_bound(last_seen_);
       left > 0 && names.size() + running_ < kMaxRunning; --left, ++next) {
    if (next == lookups_.end()) next = lookups_.begin();
    last_seen_ = next->first;
    if (!next->second.running && now >= next->second.next) names.push_back(next->first);
  }
  return names;
}

void Resolver::start(const Name& name) {
  lookups_[name].running = true;
  ++running_;
  // A lookup cannot be cancelled. If the daemon ends first, the closed mailbox drops its answer.
  Worker lookup;
  lookup->post([this, mailbox = worker_.mailbox(), name] {
    mailbox->post([this, name, answer = resolve(name.second)] { finish(name, answer); });
  });
  lookup.abandon_after(0s);
}

std::map<std::string, std::string> Resolver::problems() {
  return worker_->call([this] {
    std::map<std::string, std::string> by_peer;
    for (const auto& [name, lookup] : lookups_) {
      if (!lookup.problem.empty()) by_peer.emplace(name.first, lookup.problem);
    }
    return by_peer;
  });
}

void Resolver::finish(const Name& name, const Resolved& answer) {
  --running_;
  const auto found = lookups_.find(name);
  if (found == lookups_.end()) return;
  Lookup& lookup = found->second;
  const bool is_own = name.first.empty();
  if (!answer.problem.empty() && lookup.problem.empty()) {
    logger_.log(Severity::kWarning,
                fmt::format("{}: waiting for DNS: {}",
                            is_own ? "self" : "peer " + quote(name.first), answer.problem));
  }
  const Duration gap = is_own && answer.problem.empty() ? kRetryWhileUp : kRetryInterval;
  lookup = {false, boot_clock() + gap, answer.problem};
  // While DNS is out, the last known addresses are the best guess.
  if (answer.addresses.empty()) return;
  loop_.post([this, name, addresses = answer.addresses] {
    engine_.set_addresses(name.first, name.second, addresses, boot_clock());
  });
}

}  // namespace fectun
