// The tables that pick the flows for a relay at their first packet, and divert those that have one.
#pragma once

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/nft/table.h"

namespace fectun {

// Unlike the other tables, these are changed in place, since what the kernel has noted in them
// cannot be put back. They exist only while a rule has `via`.
class RelayRules {
 public:
  explicit RelayRules(const std::string& tun_name);

  // These change nothing in the kernel until commit().
  void set_rules(std::vector<Rule> rules);
  void set_relayed(const RelayedPlace& place, bool relayed);
  void release_all();
  // Throws UserError. The next call then starts afresh.
  void commit(const Layout& layout);

 private:
  // What the tables were last given.
  struct Written {
    bool may_offload = false;
    Devices hooked;
    std::set<Address> addresses;
    std::vector<Network> networks;
    std::vector<Network> lans;
  };

  void count(const RelayedPlace& place, bool present);
  void rebuild(const Layout& layout);
  void update(const Layout& layout);
  void turn_to(uint8_t family, nft::Batch& batch) const { batch.turn_to({family, name_}); }
  void add_changes(const Layout& layout, nft::Batch& batch);
  void drop_devices(const Devices& hooked);

  std::string name_;
  nft::Table table_;
  std::vector<Rule> rules_;
  std::set<RelayedPlace> places_;
  // By table, set and key. Several flows may share one.
  using Element = std::tuple<uint8_t, std::string, nft::Value>;
  std::map<Element, size_t> elements_;
  std::map<Element, bool> changes_;
  bool exists_ = false;
  bool is_stale_ = false;
  Written written_;
};

}  // namespace fectun
