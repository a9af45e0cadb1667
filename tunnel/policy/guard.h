// The guard: which packets may leave this host only in the tunnel. Those are the calls of peers
// with `when_down: drop`, at either end, and with `direct: false`.
#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <ranges>
#include <set>
#include <string>
#include <vector>

#include "tunnel/policy/policy.h"

namespace fectun {

// Whether `test` holds for the TOS byte of some DSCP.
template <typename Test>
bool for_some_dscp(Test test) {
  return std::ranges::any_of(std::views::iota(0, 64), [&](int dscp) { return test(dscp << 2); });
}

// A network that is this host's own, as opposed to a peer's.
struct Lan {
  Network network;
  bool is_attached = true;  // otherwise it lies behind another router, or a VPN

  auto operator<=>(const Lan&) const = default;
};

// What the engine has learned of a peer.
struct GuardNews {
  std::string peer;
  std::optional<bool> asks_drop{};
  std::set<Address> addresses{};  // its outer ones
  bool has_no_others = false;     // than those addresses
  std::optional<FlowKey> flow{};  // proven to lead to it
  bool is_unnamed = false;        // no rule protects that flow any more
};

// The part of the guard that the policy does not say, and that must outlast the daemon.
struct GuardMemory {
  struct Peer {
    PublicKey key{};  // to know it by, should it be renamed
    bool asks_drop = false;
    std::set<Address> addresses;
    std::map<FlowKey, Time> flows;  // with when each was last proven

    bool operator==(const Peer&) const = default;
  };

  // A flow is forgotten once it has been neither proven nor used for this long.
  static constexpr Duration kFlowTerm = 30min;

  std::map<std::string, Peer> peers;  // only those whose calls are dropped
  std::set<Lan> lans;

  bool operator==(const GuardMemory&) const = default;
};

class Guard {
 public:
  explicit Guard(GuardMemory memory = {}) : memory_(std::move(memory)) {}

  void set_policy(Policy policy);
  void set_lans(std::set<Lan> lans) { memory_.lans = std::move(lans); }
  void learn(const GuardNews& news, Time now);
  void forget_flows(const std::set<FlowKey>& in_use, Time now);

  const Policy& policy() const { return policy_; }
  const GuardMemory& memory() const { return memory_; }
  bool is_empty() const;
  // Packets to these are guarded, if a rule protects them for that peer.
  std::vector<Network> networks_of(const PeerPolicy& peer) const;
  // These are guarded wherever they go.
  std::set<FlowKey> flows() const;
  // Whether networks_of() guards this packet. `inside` is its headers before this host's NAT.
  bool covers(const FlowKey& key, const FlowKey& inside, uint8_t tos) const;

 private:
  Policy policy_;
  GuardMemory memory_;
};

}  // namespace fectun
