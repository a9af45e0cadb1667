// Keeps the kernel in step with a Guard. Its calls can be slow.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "tunnel/linux/device/conntrack.h"
#include "tunnel/linux/guard/guard_rules.h"
#include "tunnel/linux/nft/table.h"
#include "tunnel/linux/routes.h"

namespace fectun {

class GuardTables {
 public:
  // With no `fixtures`, there is no daemon: it makes only the lasting tables, and no routes.
  GuardTables(const std::string& interface, std::optional<Fixtures> fixtures)
      : interface_(interface),
        fixtures_(std::move(fixtures)),
        table_(guard_tables(interface, false)[1]) {}

  // Reads the host's devices and routes anew. Returns its LANs.
  std::set<Lan> survey();
  // Also restores tables that another program has removed or replaced. Throws UserError, and then
  // the old ones stand.
  void apply(const Guard& guard);
  // The guarded flows that have sent a packet within kTagMemory.
  std::set<FlowKey> flows_in_use();

  std::set<uint32_t> devices() const;
  // The claimed networks to which the host has no route but ours.
  const std::set<Network>& unrouted() const { return unrouted_; }

 private:
  std::vector<nft::TableName> names() const;
  std::map<nft::TableName, uint64_t> find_ours();
  void rebuild(const Guard& guard, const GuardLayout& layout);
  void add_proven(const std::set<FlowKey>& from, const std::set<FlowKey>& to,
                  nft::Batch& batch) const;
  void route(const Guard& guard);

  std::string interface_;
  std::optional<Fixtures> fixtures_;
  nft::Table table_;
  Netlink netlink_{NETLINK_ROUTE};
  Conntrack conntrack_;
  std::set<HostRoute> routes_;
  std::map<uint32_t, std::string> devices_;
  // As the kernel has them.
  std::optional<GuardLayout> layout_;
  std::map<nft::TableName, uint64_t> handles_;
  std::set<FlowKey> flows_;
  std::set<Network> unrouted_;
};

// Removes the lasting tables of that interface's daemon, or of every daemon. Throws UserError.
void lift_guard(const std::optional<std::string>& interface);

}  // namespace fectun
