#include "tunnel/daemon/resolver.h"

#include <netdb.h>

#include "tunnel/linux/sockets.h"

namespace fectun {
namespace {

constexpr size_t kMaxRunning = 32;
constexpr Duration kRetryInterval = 1s;

}  // namespace

void Resolver::apply_policy() {
  std::map<std::string, Lookup> old = std::exchange(lookups_, {});
  for (const PeerPolicy& peer : engine_.policy().peers) {
    if (!peer.endpoint || Address::parse(peer.endpoint->host)) continue;
    const Lookup& known = old[peer.name];
    lookups_[peer.name] =
        known.endpoint == *peer.endpoint ? known : Lookup{*peer.endpoint, false, kLongAgo, ""};
  }
}

void Resolver::poll(Time now) {
  // Going on from the last name gives each its turn when more are due than may run.
  auto next = lookups_.upper_bound(last_started_);
  for (size_t left = lookups_.size(); left > 0 && running_ < kMaxRunning; --left) {
    if (next == lookups_.end()) next = lookups_.begin();
    const std::string& name = next->first;
    Lookup& lookup = next++->second;
    if (lookup.running || now < lookup.next || engine_.find_peer(name)->is_up()) continue;
    lookup.running = true;
    ++running_;
    last_started_ = name;
    // A lookup cannot be cancelled. If the daemon ends first, the closed mailbox drops its answer.
    std::thread([this, mailbox = mailbox_, peer = name, endpoint = lookup.endpoint] {
      mailbox->post(
          [this, peer, endpoint, answer = resolve(endpoint)] { finish(peer, endpoint, answer); });
    }).detach();
  }
}

std::string Resolver::problem(const std::string& peer) const {
  const auto found = lookups_.find(peer);
  return found == lookups_.end() ? "" : found->second.problem;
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

void Resolver::finish(const std::string& peer, const HostPort& endpoint, const Answer& answer) {
  --running_;
  const auto found = lookups_.find(peer);
  if (found == lookups_.end() || found->second.endpoint != endpoint) return;
  Lookup& lookup = found->second;
  if (!answer.problem.empty() && lookup.problem.empty()) {
    logger_.log(Severity::kWarning,
                fmt::format("peer {}: waiting for DNS: {}", quote(peer), answer.problem));
  }
  lookup = {endpoint, false, boot_clock() + kRetryInterval, answer.problem};
  // While DNS is out, the last known addresses are the best guess.
  if (!answer.addresses.empty()) engine_.set_addresses(peer, answer.addresses);
}

}  // namespace fectun
