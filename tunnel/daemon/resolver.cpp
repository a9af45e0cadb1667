#include "tunnel/daemon/resolver.h"

#include <netdb.h>

#include "tunnel/linux/sockets.h"

namespace fectun {
namespace {

constexpr size_t kMaxRunning = 32;
constexpr Duration kRetryInterval = 1s;
constexpr Duration kRetryWhileUp = 1min;

}  // namespace

void Resolver::apply_policy() {
  std::map<Name, Lookup> old = std::exchange(lookups_, {});
  for (const PeerPolicy& peer : engine_.policy().peers) {
    for (const HostPort& endpoint : peer.endpoints) {
      if (!Address::parse(endpoint.host))
        lookups_[{peer.name, endpoint}] = old[{peer.name, endpoint}];
    }
  }
}

void Resolver::poll(Time now) {
  // Going on from the last name gives each its turn when more are due than may run.
  auto next = lookups_.upper_bound(last_started_);
  for (size_t left = lookups_.size(); left > 0 && running_ < kMaxRunning; --left) {
    if (next == lookups_.end()) next = lookups_.begin();
    const Name& name = next->first;
    Lookup& lookup = next++->second;
    if (lookup.running || now < lookup.next) continue;
    if (const Peer& peer = *engine_.find_peer(name.first);
        peer.is_up() && (peer.knows(name.second) || now < lookup.next + kRetryWhileUp))
      continue;
    lookup.running = true;
    ++running_;
    last_started_ = name;
    // A lookup cannot be cancelled. If the daemon ends first, the closed mailbox drops its answer.
    std::thread([this, mailbox = mailbox_, name] {
      mailbox->post([this, name, answer = resolve(name.second)] { finish(name, answer); });
    }).detach();
  }
}

std::string Resolver::problem(const std::string& peer) const {
  for (auto each = lookups_.lower_bound({peer, {}});
       each != lookups_.end() && each->first.first == peer; ++each) {
    if (!each->second.problem.empty()) return each->second.problem;
  }
  return "";
}

Resolver::Answer Resolver::resolve(const HostPort& endpoint) {
  addrinfo hints{};
  hints.ai_socktype = SOCK_DGRAM;
  addrinfo* list = nullptr;
  if (const int error = getaddrinfo(endpoint.host.c_str(), nullptr, &hints, &list); error != 0) {
    return {{}, fmt::format("cannot resolve {} ({})", endpoint.host, gai_strerror(error))};
  }
  Answer answer;
  for (const addrinfo* each = list; each != nullptr; each = each->ai_next) {
    if (const auto found = from_socket_address(each->ai_addr))
      answer.addresses.push_back({found->address, endpoint.port});
  }
  freeaddrinfo(list);
  return answer;
}

void Resolver::finish(const Name& name, const Answer& answer) {
  const auto& [peer, endpoint] = name;
  --running_;
  const auto found = lookups_.find(name);
  if (found == lookups_.end()) return;
  Lookup& lookup = found->second;
  if (!answer.problem.empty() && lookup.problem.empty()) {
    logger_.log(Severity::kWarning,
                fmt::format("peer {}: waiting for DNS: {}", quote(peer), answer.problem));
  }
  lookup = {false, boot_clock() + kRetryInterval, answer.problem};
  // While DNS is out, the last known addresses are the best guess.
  if (!answer.addresses.empty()) engine_.set_addresses(peer, endpoint, answer.addresses);
}

}  // namespace fectun
