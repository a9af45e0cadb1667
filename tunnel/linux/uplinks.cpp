#include "tunnel/linux/uplinks.h"

#include "tunnel/linux/routes.h"
#include "tunnel/policy/shadowing.h"

namespace fectun {

Uplinks survey_uplinks(Netlink& netlink) {
  Uplinks found;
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
    uint32_t& in_use = found.host.default_devices[network.address.is_v4() ? 0 : 1];
    if (route.is_main && in_use == 0) in_use = route.device;
  }
  found.lans = outermost_networks(std::move(found.lans));
  std::vector<Owners::Entry> own;
  for (const HostRoute& route : list_routes(netlink, true)) own.emplace_back(route.destination, 0);
  found.host.own = Owners(std::move(own));
  return found;
}

}  // namespace fectun
