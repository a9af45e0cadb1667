// Keeps the kernel diverting exactly the traffic that the engine wants.
#pragma once

#include "tunnel/linux/nft/table.h"
#include "tunnel/linux/routed/routing.h"
#include "tunnel/linux/routed/ruleset.h"

namespace fectun {

// Everything that it sets up goes when it does.
class Capture {
 public:
  explicit Capture(const TunDevice& tun)
      : tun_(tun), routing_(tun), table_({NFPROTO_INET, "fectun_" + tun.name}) {}

  // In one transaction, so that no packet slips between two policies. Throws UserError, and then
  // leaves the old one in force.
  void apply_policy(const Policy& policy, Captured captured);
  void update(const Policy& policy, const Captured& captured);
  // Costs only as much as the change is large.
  void change(const Policy& policy, const Captured& removed, const Captured& added);
  const Captured& captured() const { return captured_; }

  // Returns whether it had to undo another program's change.
  bool repair(const Policy& policy);
  int monitor_fd() const { return routing_.monitor_fd(); }
  bool read_changes() { return routing_.read_changes(); }

  // Mapped replies whose flow has also kept arriving outside the tunnel since the last call.
  std::vector<FlowKey> contested_replies();

 private:
  const TunDevice& tun_;
  Routing routing_;
  nft::Table table_;
  std::optional<Ruleset> ruleset_;
  Captured captured_;
  bool gateway_ = false;
  std::map<FlowKey, uint64_t> contested_;
};

}  // namespace fectun
