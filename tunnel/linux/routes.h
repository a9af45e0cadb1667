// The host's routing tables.
#pragma once

#include <optional>
#include <set>

#include "tunnel/linux/netlink.h"

namespace fectun {

struct HostRoute {
  Network destination;
  uint32_t metric = 0;
  uint32_t device = 0;  // that of its first hop
  std::optional<Address> source;
  std::optional<Address> gateway;
  bool is_on_link = false;  // it has no gateway of either family, and only one hop
  bool is_main = false;     // it is in that table

  auto operator<=>(const HostRoute&) const = default;
};

// The unicast ones of every table, by destination, and then the best first.
// With `local`, those by which this host receives instead.
std::set<HostRoute> list_routes(Netlink& netlink, bool local = false);

// Adds or removes a route of ours to the TUN, behind any of the host's own to that network. A local
// one makes the network this host's.
void set_route(Netlink& netlink, const Network& network, unsigned tun, bool is_local, bool present);

}  // namespace fectun
