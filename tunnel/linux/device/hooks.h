// Keeps the kernel's tables and filters in step with what the engine wants. Its calls can be slow.
#pragma once

#include "tunnel/linux/device/injector.h"
#include "tunnel/linux/device/relay_rules.h"
#include "tunnel/linux/nft/table.h"

namespace fectun {

struct HookChanges {
  std::map<TakenFlow, bool> taken;
  std::map<Address, bool> addresses;
  std::map<MigrationRule, bool> migrations;
  std::map<RelayedPlace, bool> relayed;
  std::optional<std::vector<Rule>> rules;
  std::optional<std::vector<Network>> lans;
  std::optional<std::set<uint32_t>> links;  // the devices that the policy lists
  std::optional<std::vector<Network>> networks;
  // The devices to hook. If this is set, they and the TAP's filters are checked anew.
  std::optional<std::set<uint32_t>> exits;
  bool releases_all = false;

  // Adds later changes, which override these.
  void merge(const HookChanges& later);
  bool empty() const {
    return taken.empty() && addresses.empty() && migrations.empty() && relayed.empty() && !rules &&
           !lans && !links && !networks && !exits && !releases_all;
  }
};

// Everything that it sets up goes when it, and the TAP, do.
class Hooks {
 public:
  explicit Hooks(const Fixtures& fixtures);

  // Throws UserError. The next call then tries all of it again.
  void apply(const HookChanges& changes);

  const Devices& hooked() const { return layout_.hooked; }
  // The devices that are not hooked because they only pass packets on to another, as a VRF does.
  const std::set<uint32_t>& passed_over() const { return passed_over_; }

 private:
  void make(const HookChanges& changes);
  void choose_devices(const std::set<uint32_t>& exits);
  void rebuild();
  void write_tables();
  std::string tap_name();

  Layout layout_;
  std::set<uint32_t> passed_over_;
  Netlink netlink_{NETLINK_ROUTE};
  Injector injector_;
  nft::Table watch_table_;
  nft::Table hook_table_;
  RelayRules relay_rules_;
  bool stale_ = true;
};

}  // namespace fectun
