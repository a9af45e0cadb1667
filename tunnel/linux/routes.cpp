#include "tunnel/linux/routes.h"

#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/rtnetlink.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace fectun {
namespace {

constexpr uint32_t kLateMetric = 51900;

}  // namespace

std::set<HostRoute> list_routes(Netlink& netlink, bool local) {
  std::set<HostRoute> routes;
  netlink.begin(RTM_GETROUTE, NLM_F_DUMP, rtmsg{});
  netlink.call([&](const nlmsghdr& message) {
    const auto& route = header_of<rtmsg>(message);
    const bool is_local = route.rtm_type == RTN_LOCAL || route.rtm_type == RTN_ANYCAST;
    if (!(local ? is_local : route.rtm_type == RTN_UNICAST) ||
        (route.rtm_family != AF_INET && route.rtm_family != AF_INET6))
      return;
    const auto attribute = [&](uint16_t type) {
      return find_attribute(message, sizeof route, type);
    };
    rtnexthop first{};
    first.rtnh_ifindex = static_cast<int>(u32_or_zero(message, sizeof route, RTA_OIF));
    if (const Bytes hops = bytes_of(attribute(RTA_MULTIPATH)); hops.size() >= sizeof first)
      std::memcpy(&first, hops.data(), sizeof first);
    const Address any = *Address::parse(route.rtm_family == AF_INET ? "0.0.0.0" : "::");
    routes.insert({{address_in(attribute(RTA_DST)).value_or(any), route.rtm_dst_len},
                   u32_or_zero(message, sizeof route, RTA_PRIORITY),
                   static_cast<uint32_t>(first.rtnh_ifindex),
                   address_in(attribute(RTA_PREFSRC)),
                   address_in(attribute(RTA_GATEWAY)),
                   std::ranges::none_of(std::array{RTA_GATEWAY, RTA_VIA, RTA_MULTIPATH}, attribute),
                   route.rtm_table == RT_TABLE_MAIN});
  });
  return routes;
}

void set_route(Netlink& netlink, const Network& network, unsigned tun, bool is_local,
               bool present) {
  rtmsg route{};
  route.rtm_family = network.address.is_v4() ? AF_INET : AF_INET6;
  route.rtm_dst_len = static_cast<uint8_t>(network.prefix);
  route.rtm_table = is_local ? RT_TABLE_LOCAL : RT_TABLE_MAIN;
  route.rtm_protocol = RTPROT_STATIC;
  route.rtm_scope = is_local ? RT_SCOPE_HOST : RT_SCOPE_LINK;
  route.rtm_type = is_local ? RTN_LOCAL : RTN_UNICAST;
  nlmsghdr* message =
      netlink.begin(present ? RTM_NEWROUTE : RTM_DELROUTE, present ? NLM_F_CREATE : 0, route);
  mnl_attr_put(message, RTA_DST, network.address.bytes().size(), network.address.bytes().data());
  mnl_attr_put_u32(message, RTA_OIF, tun);
  mnl_attr_put_u32(message, RTA_PRIORITY, kLateMetric);
  netlink.call();
}

}  // namespace fectun
