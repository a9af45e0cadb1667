// Tells the guard what it must know of one peer: what it asks, where it is, and which flows lead
// to it.
#pragma once

#include <optional>
#include <set>
#include <utility>

#include "tunnel/engine/admission/peer_rules.h"
#include "tunnel/policy/guard.h"

namespace fectun {

class GuardReporter {
 public:
  GuardReporter(const PeerRules& rules, DeviceOutput& devices) : rules_(rules), devices_(devices) {}

  // `asks_drop` is unknown until the peer has been up. Until it is up, it may be at other
  // addresses.
  void report_peer(std::optional<bool> asks_drop, std::set<Address> addresses, bool is_up,
                   Time now) {
    if (!rules_.drops()) addresses.clear();
    if (std::exchange(drops_, rules_.drops()) != rules_.drops()) drops_since_ = now;
    const bool has_moved = std::exchange(addresses_, addresses) != addresses;
    const bool has_come_up = !std::exchange(is_up_, is_up) && is_up && drops_;
    if (std::exchange(asks_drop_, asks_drop) != asks_drop || has_moved || has_come_up)
      latest_ = devices_.tell_guard({rules_.policy().name, asks_drop, addresses, is_up});
  }

  // Call it with each proof of a flow. `told` is the flow's to keep.
  void report_flow(const FlowKey& flow, Time& told, Time now) {
    if (!is_due(told, now)) return;
    told = now;
    latest_ = devices_.tell_guard({.peer = rules_.policy().name, .flow = flow});
  }
  // A proven flow's replies have an unknown DSCP, so they are guarded only if no DSCP is exempt.
  void report_reverse(const FlowKey& flow, const FlowKey& inside, Time& told, Time now) {
    const auto is_exempt = [&](uint8_t tos) { return !rules_.protecting_rule(flow, inside, tos); };
    if (is_due(told, now) && !for_some_dscp(is_exempt)) report_flow(flow, told, now);
  }
  // Lets go of a guarded flow if the policy no longer names it, and returns whether it has.
  bool free_flow(const FlowKey& flow, const FlowKey& inside, Time& told) {
    if (for_some_dscp([&](uint8_t tos) { return rules_.protecting_rule(flow, inside, tos); }))
      return false;
    told = kLongAgo;
    devices_.tell_guard({.peer = rules_.policy().name, .flow = flow, .is_unnamed = true});
    return true;
  }

  // A mark for is_in_force(), which says whether the kernel has all that was reported up to it.
  uint64_t latest() const { return drops_ ? latest_ : 0; }
  bool is_in_force(uint64_t mark) const { return devices_.guard_progress() >= mark; }

 private:
  bool is_due(Time told, Time now) const {
    return drops_ && told < std::max(drops_since_, now - GuardMemory::kFlowTerm / 3);
  }

  const PeerRules& rules_;
  DeviceOutput& devices_;
  std::optional<bool> asks_drop_;
  std::set<Address> addresses_;
  bool is_up_ = false;
  bool drops_ = false;
  Time drops_since_ = kLongAgo;
  uint64_t latest_ = 0;
};

}  // namespace fectun
