// Keeps a call's source address usable after its link has lost it.
#pragma once

#include <linux/rtnetlink.h>

#include "tunnel/base/presence.h"
#include "tunnel/linux/links/device_table.h"
#include "tunnel/linux/routes.h"

namespace fectun {

// Each has a `local` route on the TUN, which adds no address, and ends with the daemon.
class HeldAddresses {
 public:
  explicit HeldAddresses(unsigned tun) : tun_(tun) {}

  void change(const Address& address, bool held) {
    if (set_presence(held_, address, held)) route_locally(address, held);
  }

  void on_notice(const nlmsghdr& message) {
    if (message.nlmsg_type == RTM_NEWLINK &&
        header_of<ifinfomsg>(message).ifi_index == static_cast<int>(tun_))
      tun_changed_ = true;
    if (message.nlmsg_type != RTM_DELADDR) return;
    if (const std::optional<Address> address = assigned_address(message);
        address && held_.contains(*address))
      removed_.insert(*address);
  }

  // Some notices were lost.
  void check_all() {
    removed_ = held_;
    tun_changed_ = true;
  }

  void mend(const DeviceTable& devices) {
    for (const Address& address : std::exchange(removed_, {})) {
      if (address.is_v4() && !devices.has(address)) flush_routes_from(address);
    }
    // Another program may have taken it down, and its routes with it.
    if (!std::exchange(tun_changed_, false)) return;
    for (const Address& address : held_) route_locally(address, true);
  }

 private:
  // It is in place before the link fails: adding it then would wait for the device's removal.
  void route_locally(const Address& address, bool held) {
    set_route(netlink_, Network::host(address), tun_, true, held);
  }

  // Removes the routes from that source, as the kernel would have if our route did not keep it
  // local.
  void flush_routes_from(const Address& source) {
    struct Stale {
      rtmsg header;
      std::vector<std::pair<uint16_t, std::vector<uint8_t>>> attributes{};
    };
    std::vector<Stale> routes;
    rtmsg all{};
    all.rtm_family = AF_INET;
    netlink_.begin(RTM_GETROUTE, NLM_F_DUMP, all);
    netlink_.call([&](const nlmsghdr& message) {
      if (address_in(find_attribute(message, sizeof all, RTA_PREFSRC)) != source) return;
      Stale& route = routes.emplace_back(Stale{header_of<rtmsg>(message)});
      route.header.rtm_flags = 0;
      for (const uint16_t type : {RTA_DST, RTA_TABLE, RTA_PRIORITY, RTA_PREFSRC}) {
        if (const Bytes value = bytes_of(find_attribute(message, sizeof all, type)); !value.empty())
          route.attributes.emplace_back(type, std::vector(value.begin(), value.end()));
      }
    });
    for (const Stale& route : routes) {
      nlmsghdr* request = netlink_.begin(RTM_DELROUTE, 0, route.header);
      for (const auto& [type, value] : route.attributes)
        mnl_attr_put(request, type, value.size(), value.data());
      netlink_.call();
    }
  }

  unsigned tun_;
  Netlink netlink_{NETLINK_ROUTE};
  std::set<Address> held_;
  std::set<Address> removed_;  // from a device, while they were held
  bool tun_changed_ = false;
};

}  // namespace fectun
