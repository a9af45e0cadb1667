// The rules that show the daemon a few packets of each flow that might lead to a peer.
#pragma once

#include "tunnel/linux/device/layout.h"
#include "tunnel/linux/device/packet_log.h"
#include "tunnel/linux/nft/batch.h"
#include "tunnel/linux/nft/packet_shape.h"

namespace fectun {

// Both tables have these sets.
void define_watched(const Layout& layout, nft::Batch& batch);
void set_networks(const std::vector<Network>& networks, nft::Batch& batch);
void change_address(const Address& address, bool watched, nft::Batch& batch);

// A chain that logs such packets of the flows that `flow` tells apart, and accepts them all. The
// chain `aside`, if named, also sees each.
void define_watching(const std::string& chain, const nft::Family& family, const nft::Key& flow,
                     Logged why, const Layout& layout, nft::Batch& batch,
                     const std::string& aside = "");

// The rule that hands the daemon the probes that arrive for it at that link. `field` has `if_ours`
// in a frame that is addressed to this host.
nft::Rule catch_probe(const nft::Shape& shape, const LinkInfo& link, const nft::Field& field,
                      const nft::Value& if_ours, const Layout& layout);

// The table of the family inet. It finds the devices by which the tunnel leaves, and shows the
// flows that pass no hook. It changes no packet but those that the other table then takes.
void define_watch_table(const Layout& layout, nft::Batch& batch);

}  // namespace fectun
