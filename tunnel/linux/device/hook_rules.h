// The table of the family netdev. It takes proven flows as they leave a device, and catches probes
// as they arrive.
#pragma once

#include <linux/if_ether.h>
#include <limits>

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/device/lease.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

// First on the way in and last on the way out, so other programs' chains see packets as before.
inline constexpr int kFirstAtHook = std::numeric_limits<int>::min() + 100;
inline constexpr int kLastAtHook = std::numeric_limits<int>::max() - 100;
// At an egress hook, no packet has an input device.
inline constexpr Lease kHookLease(nft::kInputDevice);

// These three are for the relay's table too.
// The lease, and the chain "heartbeat", which renews it.
void define_hook_lease(const Fixtures& fixtures, int priority, nft::Batch& batch);
// A chain that sends what leaves that link to the chain "leaving".
void define_egress(const std::string& chain, const LinkInfo& link, int priority, nft::Batch& batch);
nft::Rule if_delivered_at(uint32_t device);

void define_hook_table(const Layout& layout, nft::Batch& batch);
// Sent on the loopback with the cookie, this renews the table's lease.
std::array<uint8_t, ETH_ZLEN> heartbeat_frame(Term term);
void change_taken(const TakenFlow& flow, bool taken, const Devices& hooked, nft::Batch& batch);

}  // namespace fectun
