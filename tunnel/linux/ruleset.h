// The nftables table that marks a policy's traffic for capture, as text.
#pragma once

#include <map>
#include <set>

#include "tunnel/engine/engine.h"

namespace fectun {

// Capture under `when_down: bypass` holds only this long after the daemon's last heartbeat, so a
// frozen daemon lets go of its calls.
inline constexpr Duration kLease = 1400ms;
// Written to the TUN, this renews the lease without a netlink transaction.
UdpPacket heartbeat_packet();

class Ruleset {
 public:
  // On a `gateway` the kernel is made to join forwarded fragments, which otherwise have no ports.
  Ruleset(const Policy& policy, bool gateway);

  const std::string& table() const { return table_; }
  // Commands that create the table's contents, with nothing captured yet.
  const std::string& definition() const { return definition_; }
  // These three pass over peers that the policy does not have.
  std::string add(const Captured& captured) const;
  std::string remove(const Captured& captured) const;
  // One for each use, so there may be repeats.
  std::vector<Network> destinations(const Captured& captured) const;

 private:
  struct Element {
    std::string set;
    std::string key;
    std::string verdict;  // for a map
  };
  struct PeerEntry {
    std::vector<Network> networks;
    std::string take_chain;
    std::string rules_chain;
  };

  std::string define_peer_chains(const Policy& policy);
  std::vector<Element> elements(const Captured& captured) const;

  std::string table_;
  std::map<std::string, PeerEntry> peers_;
  std::string definition_;
};

}  // namespace fectun
