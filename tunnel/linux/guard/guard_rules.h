// The guard's nftables tables. They come in pairs: one of the family inet, which picks out and tags
// the guarded packets, and one of the family netdev, which stops them as they reach a device.
//
// The lasting pair drops them, and stays when the daemon goes. The live pair comes just before it,
// and diverts them to the daemon. It goes with the daemon, and until then no flush can remove it.
#pragma once

#include <array>
#include <map>
#include <string>
#include <vector>

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/nft/batch.h"
#include "tunnel/policy/guard.h"

namespace fectun {

struct GuardLayout {
  // Networks, by the indexes of the rules that apply to them.
  std::map<std::vector<size_t>, std::vector<Network>> networks;
  std::vector<Rule> rules;
  std::map<uint32_t, std::string> devices;  // all by which packets may leave
  std::string interface;
  uint16_t listen_port = 0;
  bool has_ipsec = true;

  bool operator==(const GuardLayout&) const = default;
};

// The first is of the family inet.
std::array<nft::TableName, 2> guard_tables(const std::string& interface, bool is_live);

// The sets of flows, for each family. All four tables have the first: those that are proven. The
// netdev tables fill the second with the flows that they have seen tagged.
inline constexpr const char* kProvenFlows = "proven";
inline constexpr const char* kTaggedFlows = "tagged";
// A flow stays in that for this long after its last packet.
inline constexpr Duration kTagMemory = 5min;

// A pair, with its sets of flows empty. It is the live one if there are `fixtures`.
void define_guard(const GuardLayout& layout, const Fixtures* fixtures, nft::Batch& batch);

}  // namespace fectun
