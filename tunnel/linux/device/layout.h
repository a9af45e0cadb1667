// What the hook table and the watch table are made from.
#pragma once

#include <map>
#include <set>

#include "tunnel/base/address.h"
#include "tunnel/linux/device/migration_rules.h"
#include "tunnel/linux/links.h"

namespace fectun {

using Devices = std::map<uint32_t, LinkInfo>;

// What stays the same while the daemon runs.
struct Fixtures {
  std::string name;  // the TUN's
  unsigned tun = 0;
  unsigned tap = 0;
  uint16_t listen_port = 0;
  uint16_t log_group = 0;
  uint32_t responder_id = 0;

  // The mark and the priority of the frames that the daemon itself puts on a device.
  uint32_t cookie() const { return 0xfec0'0000 | tun; }
  // The priority of a taken flow's packets, as they leave by another link than their own.
  uint32_t migrated() const { return 0xfec1'0000 | tun; }
};

struct TakenFlow {
  FlowKey key;
  uint32_t device = 0;

  auto operator<=>(const TakenFlow&) const = default;
};

struct Layout {
  Fixtures fixtures;
  bool has_ipsec = true;  // rules that ask about it need a kernel that has it
  Devices hooked{};
  std::vector<Network> networks{};  // disjoint
  std::vector<Network> lans{};      // the same
  std::set<Address> addresses{};
  std::set<TakenFlow> taken{};
  std::set<uint32_t> links{};
  MigrationSets migrations{};
};

}  // namespace fectun
