// The chains and sets of the two tables that RelayRules keeps.
#pragma once

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

// The sets that the daemon fills. All but the last two have one for each family.
namespace relay_sets {
inline constexpr const char* kFlows = "relayed";  // in both tables
inline constexpr const char* kSockets = "sockets";
inline constexpr const char* kDestinations = "destinations";
inline constexpr const char* kPeerNetworks = "networks";
inline constexpr const char* kPeerAddresses = "addresses";
inline constexpr const char* kLans = "lans";
// These are in the table of the family inet.
inline constexpr const char* kInsideFlows = "inside";
inline constexpr const char* kOwnFlows = "own";
inline constexpr const char* kHooked = "hooked";
// This one is not.
inline constexpr const char* kWarmingUp = "warming_up";
}  // namespace relay_sets

// In the family netdev, but for the devices' own chains. `rules` are those with `via`.
void define_relay_table(const std::vector<Rule>& rules, const Fixtures& fixtures,
                        nft::Batch& batch);
std::array<std::string, 2> relay_chains_of(uint32_t device);
void define_relay_device(uint32_t device, const LinkInfo& link, nft::Batch& batch);

// The rest are in the family inet.
// Shows what arrives directly for a relayed flow, if a shaper's ifb has taken it past the hook.
void define_relay_answers(const Fixtures& fixtures, nft::Batch& batch);
// Keeps relayed flows out of flowtables.
void define_relay_exemption(const std::vector<Rule>& rules, nft::Batch& batch);
// Shows a relayed flow that the host has moved to a device with no hook.
void define_relay_strays(const Fixtures& fixtures, nft::Batch& batch);

}  // namespace fectun
