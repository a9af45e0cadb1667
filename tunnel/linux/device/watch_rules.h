// The rules that show the daemon a few packets of each flow that might lead to a peer.
#pragma once

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/device/packet_log.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

// Both tables have these sets.
void define_watched(const Layout& layout, nft::Batch& batch);
void set_networks(const std::vector<Network>& networks, nft::Batch& batch);
void change_address(const Address& address, bool watched, nft::Batch& batch);

// A chain that logs such packets of the flows that `flow` tells apart, and accepts them all. The
// chain `aside`, if named, also sees each. A flow's first goes to the chain whose name adds
// "_first".
void define_watching(const std::string& chain, const nft::Family& family, const nft::Key& flow,
                     Logged why, const Layout& layout, nft::Batch& batch,
                     const std::string& aside = "");

// The table of the family inet. It finds the devices by which the tunnel leaves, and shows the
// flows that pass no hook. It changes no packet but those that the other table then takes.
void define_watch_table(const Layout& layout, nft::Batch& batch);

}  // namespace fectun
