// Keeps calls out of the host's flowtables. A flowtable takes a flow from the lowest device under a
// VLAN or PPPoE, or in hardware, where none of our hooks sees it; but it passes over any connection
// that has been given an expectation.
#pragma once

#include <algorithm>
#include <set>

#include "tunnel/linux/device/features.h"
#include "tunnel/linux/links.h"

namespace fectun {

// Elsewhere our hooks come before a flowtable, and calls can stay in it.
inline bool hides_calls(const std::vector<bool>& flowtables, const Devices& hooked) {
  const auto is_stacked = [](const auto& each) {
    return std::set<std::string>{"vlan", "ppp", "bridge"}.contains(each.second.kind);
  };
  return std::ranges::count(flowtables, true) > 0 ||
         (!flowtables.empty() && std::ranges::any_of(hooked, is_stacked));
}

inline bool kernel_has_expectations() {
  return kernel_accepts(
      NFPROTO_INET, [](nft::Batch& batch) { batch.add_expectation("trial", nft::kFamilies[0]); });
}

// In a table of the family inet. The chain "new" sees the first packet of each UDP connection that
// the host forwards. Those that it sends to the chain "no_offload" are kept out.
inline void define_offload_exemption(nft::Batch& batch) {
  constexpr int kBeforeFirewall = -490;
  constexpr uint32_t kConfirmed = 1 << 3;
  constexpr nft::Field kStatus{nft::Field::kConntrack, NFT_CT_STATUS, 4};
  batch.add_chain("no_offload");
  for (const nft::Family& family : nft::kFamilies) {
    batch.add_expectation(family.named("nothing"), family);
    batch.add_rule("no_offload", nft::Rule().of(family).expect(family.named("nothing")));
  }
  batch.add_chain("new");
  batch.add_chain("forward", {{NF_INET_FORWARD, kBeforeFirewall}});
  batch.add_rule(
      "forward",
      nft::Rule().udp().masked_is(kStatus, nft::native(kConfirmed), nft::native(0)).go_to("new"));
}

}  // namespace fectun
