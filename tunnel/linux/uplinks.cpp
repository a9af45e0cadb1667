#include "tunnel/linux/uplinks.h"

#include "tunnel/linux/routes.h"
#include "tunnel/policy/shadowing.h"

namespace fectun {

Uplinks survey_uplinks(Netlink& netlink) {
  Uplinks found;
  std::set<bool> families;
  for (const HostRoute& route : list_routes(netlink)) {
    const Network& network = route.destination;
    // A VPN may take the default route's place with two halves.
    if (network.prefix > 1) {
      // A wider one is a point-to-point link's way to the internet.
      if (route.is_on_link && network.prefix >= network.address.bits() / 4)
        found.lans.push_back(network);
      continue;
    }
    found.devices.insert(route.device);
    if (route.gateway) found.gateways.emplace(route.device, *route.gateway);
    if (route.is_main && families.insert(network.address.is_v4()).second)
      found.host.default_devices.insert(route.device);
  }
  found.lans = outermost_networks(std::move(found.lans));
  std::vector<Owners::Entry> own;
  for (const HostRoute& route : list_routes(netlink, true)) own.emplace_back(route.destination, 0);
  found.host.own = Owners(std::move(own));
  return found;
}

}  // namespace fectun
