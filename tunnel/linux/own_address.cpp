#include "tunnel/linux/own_address.h"

#include <net/if.h>
#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/rtnetlink.h>

#include <algorithm>
#include <set>

#include "tunnel/linux/links.h"
#include "tunnel/linux/routes.h"

namespace fectun {
namespace {

struct Assigned {
  Network network;  // with its host bits
  uint32_t device;
};

// IPv4's first, and then the best first.
std::vector<HostRoute> default_routes(Netlink& netlink) {
  std::vector<HostRoute> routes;
  std::ranges::copy_if(
      list_routes(netlink), std::back_inserter(routes),
      [](const HostRoute& route) { return route.is_main && route.destination.prefix == 0; });
  std::ranges::stable_partition(
      routes, [](const HostRoute& route) { return route.destination.address.is_v4(); });
  return routes;
}

std::vector<Assigned> usable_addresses(Netlink& netlink) {
  std::set<uint32_t> plugged;
  netlink.begin(RTM_GETLINK, NLM_F_DUMP, ifinfomsg{});
  netlink.call([&](const nlmsghdr& message) {
    const auto& link = header_of<ifinfomsg>(message);
    if ((link.ifi_flags & kLowerUp) != 0) plugged.insert(link.ifi_index);
  });
  std::vector<Assigned> addresses;
  netlink.begin(RTM_GETADDR, NLM_F_DUMP, ifaddrmsg{});
  netlink.call([&](const nlmsghdr& message) {
    const auto& entry = header_of<ifaddrmsg>(message);
    const std::optional<Address> address = assigned_address(message);
    const bool fleeting = entry.ifa_family == AF_INET6 &&
                          (entry.ifa_flags & (IFA_F_TEMPORARY | IFA_F_DEPRECATED)) != 0;
    if (address && address->is_remote_unicast() && entry.ifa_scope < RT_SCOPE_LINK && !fleeting &&
        plugged.contains(entry.ifa_index)) {
      addresses.push_back({{*address, entry.ifa_prefixlen}, entry.ifa_index});
    }
  });
  return addresses;
}

}  // namespace

std::optional<OwnAddress> find_own_address() {
  Netlink netlink(NETLINK_ROUTE);
  const std::vector<Assigned> addresses = usable_addresses(netlink);
  for (const HostRoute& route : default_routes(netlink)) {
    if (std::ranges::count(addresses, route.device, &Assigned::device) == 0) continue;
    if (route.source) return {{*route.source, true}};
    // As the kernel would choose: on the gateway's network, and else a public one.
    const auto merit = [&](const Assigned& each) {
      const Address& address = each.network.address;
      return std::tuple(
          each.device == route.device && address.is_v4() == route.destination.address.is_v4(),
          route.gateway && each.network.masked().contains(*route.gateway), !address.is_private());
    };
    const Assigned& best = *std::ranges::max_element(addresses, {}, merit);
    if (std::get<0>(merit(best))) return {{best.network.address, true}};
  }
  if (addresses.empty()) return std::nullopt;
  return {{addresses.front().network.address, false}};
}

std::vector<std::string> find_uplinks() {
  Netlink netlink(NETLINK_ROUTE);
  const std::vector<Assigned> addresses = usable_addresses(netlink);
  std::vector<std::string> names;
  for (const HostRoute& route : default_routes(netlink)) {
    const std::optional<LinkInfo> link = find_link(netlink, route.device);
    if (link && link->kind != "wireguard" && std::ranges::count(names, link->name) == 0 &&
        std::ranges::count(addresses, route.device, &Assigned::device) > 0) {
      names.push_back(link->name);
    }
  }
  return names;
}

}  // namespace fectun
