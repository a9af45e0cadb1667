// The table of the family netdev. It takes proven flows as they leave a device, and catches probes
// as they arrive.
#pragma once

#include <linux/if_ether.h>

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/device/lease.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

// `tap_name` is the device on which heartbeats arrive.
void define_hook_table(const Layout& layout, const std::string& tap_name, nft::Batch& batch);
// Written to the TAP, this renews the table's lease.
std::array<uint8_t, ETH_ZLEN> heartbeat_frame(Term term);
void change_taken(const TakenFlow& flow, bool taken, nft::Batch& batch);

}  // namespace fectun
