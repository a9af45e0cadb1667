#include "tunnel/engine/relay/port_ledger.h"

#include <sodium.h>

#include <algorithm>

#include "tunnel/policy/shadowing.h"

namespace fectun {
namespace {

constexpr uint64_t kMostPortsTried = 512;
constexpr size_t kMostPortsOpened = 16;
constexpr size_t kMostForgottenAtOnce = 16;
// Services that listen among the clients' ports, and may be stopped just now: Tailscale, WireGuard
// and another fectun.
constexpr auto kServicePorts = std::to_array<uint16_t>({41641, 51820, kDefaultPort});

// A prime past any range's size: it visits every port, and does not linger in a block that is
// taken.
constexpr uint64_t kStride = 2'654'435'761;

size_t size_of(PortRange range) {
  return range.last - range.first + 1U;
}

// Others cannot foresee it, and it is the same after a restart that came too soon to save it.
uint32_t draw(const PortOwner& owner, const KeyPair& identity) {
  std::array<uint8_t, sizeof owner.peer + sizeof owner.socket> name{};
  Writer out(name);
  out.bytes(owner.peer);
  out.u32(owner.socket);
  std::array<uint8_t, crypto_generichash_BYTES_MIN> hash{};
  crypto_generichash(hash.data(), hash.size(), name.data(), name.size(), identity.secret.data(),
                     identity.secret.size());
  return Reader(hash).u32();
}

}  // namespace

// The ports that the relay may take.
struct PortLedger::Pool {
  PortRange range;
  std::vector<PortRange> reserved;  // none overlaps another

  bool contains(uint16_t port) const {
    return range.contains(port) &&
           std::ranges::none_of(reserved, [=](PortRange each) { return each.contains(port); });
  }
  size_t size() const {
    size_t count = size_of(range);
    for (const PortRange each : reserved) {
      const PortRange shared{std::max(each.first, range.first), std::min(each.last, range.last)};
      if (shared.first <= shared.last) count -= size_of(shared);
    }
    return count;
  }
};

void PortLedger::restore(const std::map<uint16_t, PortOwner>& ports, Time now) {
  for (const auto& [port, owner] : ports) {
    if (!by_owner_[owner.peer].emplace(owner.socket, port).second) continue;
    ports_[port].owner = owner;
    rest(port, now);
  }
}

std::optional<uint16_t> PortLedger::open(const PortOwner& owner, uint32_t peer, Time now) {
  for (size_t count = 0;
       count < kMostForgottenAtOnce && !resting_.empty() && now >= resting_.begin()->first + kRest;
       ++count)
    forget(resting_.begin()->second);

  std::vector<PortRange> reserved = output_.reserved_ports();
  for (const uint16_t port : kServicePorts) reserved.push_back({port, port});
  const Pool pool{roster_->policy().relay->ports.value_or(output_.client_ports()),
                  merge_ranges(reserved)};
  std::optional<uint16_t> port;
  if (const auto& own = by_owner_[owner.peer]; own.contains(owner.socket)) {
    port = own.at(owner.socket);
    if (user_of(*port)) return std::nullopt;
    if (!pool.contains(*port) || !output_.open_port(*port)) forget(*std::exchange(port, {}));
  }
  if (!port && may_hold_more(owner.peer, pool)) port = open_new(owner, pool);
  if (!port) port = reopen_own(owner.peer, pool);
  if (!port) return std::nullopt;
  if (ports_.contains(*port)) forget(*port);
  ports_[*port] = {owner, peer, {}};
  by_owner_[owner.peer][owner.socket] = *port;
  output_.remember_port(*port, owner);
  return port;
}

// Once half of the ports are held, the rest are kept for those peers that have few.
bool PortLedger::may_hold_more(const PublicKey& peer, const Pool& pool) const {
  const Policy& policy = roster_->policy();
  const size_t held = by_owner_.contains(peer) ? by_owner_.at(peer).size() : 0;
  const size_t peers =
      policy.relay->peers.empty() ? policy.peers.size() : policy.relay->peers.size();
  const size_t half = pool.size() / 2;
  return held < policy.relay->max_sockets &&
         (peers == 1 || ports_.size() < half || held * peers < half);
}

std::optional<uint16_t> PortLedger::open_new(const PortOwner& owner, const Pool& pool) {
  size_t opened = 0;
  const auto opens = [&](uint16_t port) {
    return !ports_.contains(port) && pool.contains(port) && ++opened <= kMostPortsOpened &&
           output_.open_port(port);
  };
  // Only a range that is set aside for the relay is safe for a site to choose from.
  const uint16_t wanted = wire::port_of(owner.socket);
  if (roster_->policy().relay->ports && opens(wanted)) return wanted;
  const uint64_t start = draw(owner, roster_->identity());
  const uint64_t span = size_of(pool.range);
  // RTP's ports are even and RTCP's odd (RFC 4787, 4.2.2).
  for (const bool keeps_parity : {true, false}) {
    for (uint64_t step = 0; step < std::min(span, kMostPortsTried); ++step) {
      const auto port = static_cast<uint16_t>(pool.range.first + (start + step * kStride) % span);
      if ((port % 2 == wanted % 2) == keeps_parity && opens(port)) return port;
    }
  }
  return std::nullopt;
}

// That which has rested longest.
std::optional<uint16_t> PortLedger::reopen_own(const PublicKey& peer, const Pool& pool) {
  std::optional<uint16_t> oldest;
  for (const auto& [socket, port] : by_owner_[peer]) {
    if (!user_of(port) && (!oldest || ports_[port].closed < ports_[*oldest].closed)) oldest = port;
  }
  if (!oldest || (pool.contains(*oldest) && output_.open_port(*oldest))) return oldest;
  forget(*oldest);
  return std::nullopt;
}

void PortLedger::close(uint16_t port, Time now) {
  output_.close_port(port);
  rest(port, now);
}

void PortLedger::rest(uint16_t port, Time now) {
  ports_[port].user.reset();
  ports_[port].closed = now;
  resting_.emplace(now, port);
}

void PortLedger::forget(uint16_t port) {
  const Entry entry = ports_.extract(port).mapped();
  resting_.erase({entry.closed, port});
  by_owner_[entry.owner.peer].erase(entry.owner.socket);
  output_.remember_port(port, std::nullopt);
}

}  // namespace fectun
