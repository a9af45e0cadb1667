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
  // What changes as peers come and go.
  struct Element {
    std::string set;
    std::string key;
    std::string verdict;  // for a map

    auto operator<=>(const Element&) const = default;
  };

  // On a `gateway` the kernel is made to join forwarded fragments, which otherwise have no ports.
  Ruleset(const Policy& policy, bool gateway);

  const std::string& table() const { return table_; }
  // Commands that create the table's contents, with nothing captured yet.
  const std::string& definition() const { return definition_; }
  std::set<Element> elements(const Captured& captured) const;
  std::string add(const Element& element) const;
  std::string remove(const Element& element) const;

 private:
  struct PeerEntry {
    std::vector<Network> networks;
    std::string take_chain;
    std::string rules_chain;
  };

  std::string define_peer_chains(const Policy& policy);

  std::string table_;
  std::map<std::string, PeerEntry> peers_;
  std::string definition_;
};

}  // namespace fectun
