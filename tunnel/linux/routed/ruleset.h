// The nftables table that marks a policy's traffic for capture.
#pragma once

#include <map>
#include <set>

#include "tunnel/linux/nft/batch.h"
#include "tunnel/policy/roster.h"

namespace fectun {

// The traffic that the kernel should route to the engine, by the ids of its peers.
struct Captured {
  std::set<uint32_t> peers;
  std::map<FlowKey, uint32_t> replies;  // to those of them that are behind NAT
};

class Ruleset {
 public:
  // Writes the table to `batch`, with nothing captured yet. On a `gateway` the kernel is made to
  // join forwarded fragments, which otherwise have no ports.
  Ruleset(const Roster& roster, unsigned tun, bool gateway, nft::Batch& batch);

  // These three pass over peers that the policy does not have.
  void add(const Captured& captured, nft::Batch& batch) const;
  void remove(const Captured& captured, nft::Batch& batch) const;
  // One for each use, so there may be repeats.
  std::vector<Network> destinations(const Captured& captured) const;

 private:
  struct PeerEntry {
    std::vector<Network> networks;
    std::string take_chain;
    std::string rules_chain;
  };

  void define_peer_chains(const Roster& roster, nft::Batch& batch);
  // By set.
  std::map<std::string, std::vector<nft::Element>> elements(const Captured& captured) const;

  std::map<uint32_t, PeerEntry> peers_;
};

}  // namespace fectun
