#include "tunnel/linux/links/device_table.h"

#include <net/if.h>
// The kernel's headers must follow the C library's.
#include <linux/rtnetlink.h>

#include "tunnel/base/presence.h"

namespace fectun {

void DeviceTable::read_all(Netlink& netlink) {
  devices_.clear();
  const Netlink::Visitor visit = [&](const nlmsghdr& message) { on_notice(message); };
  netlink.begin(RTM_GETLINK, NLM_F_DUMP, ifinfomsg{});
  netlink.call(visit);
  netlink.begin(RTM_GETADDR, NLM_F_DUMP, ifaddrmsg{});
  netlink.call(visit);
}

void DeviceTable::read_again(Netlink& netlink, const std::set<std::string>& names) {
  for (const std::string& name : names) {
    nlmsghdr* request = netlink.begin(RTM_GETLINK, 0, ifinfomsg{});
    mnl_attr_put_strz(request, IFLA_IFNAME, name.c_str());
    mnl_attr_put_u32(request, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    netlink.call([&](const nlmsghdr& message) { on_notice(message); });
  }
}

void DeviceTable::on_notice(const nlmsghdr& message) {
  const uint16_t type = message.nlmsg_type;
  if (type == RTM_NEWLINK || type == RTM_DELLINK) on_link(message);
  if (type == RTM_NEWADDR || type == RTM_DELADDR) on_address(message);
}

void DeviceTable::on_link(const nlmsghdr& message) {
  const auto& link = header_of<ifinfomsg>(message);
  // A bridge reports on its ports with the same types.
  if (link.ifi_family != AF_UNSPEC) return;
  if (message.nlmsg_type == RTM_DELLINK) {
    devices_.erase(link.ifi_index);
    return;
  }
  Device& device = devices_[link.ifi_index];
  if (const nlattr* name = find_attribute(message, sizeof link, IFLA_IFNAME))
    device.name = mnl_attr_get_str(name);
  device.has_carrier = (link.ifi_flags & IFF_UP) != 0 && (link.ifi_flags & kLowerUp) != 0;
}

void DeviceTable::on_address(const nlmsghdr& message) {
  const auto& entry = header_of<ifaddrmsg>(message);
  const std::optional<Address> address = assigned_address(message);
  const auto device = devices_.find(entry.ifa_index);
  if (!address || entry.ifa_scope >= RT_SCOPE_LINK || device == devices_.end()) return;
  const bool usable =
      (entry.ifa_flags & IFA_F_TENTATIVE) == 0 || (entry.ifa_flags & IFA_F_OPTIMISTIC) != 0;
  set_presence(device->second.addresses, *address, message.nlmsg_type == RTM_NEWADDR && usable);
}

DeviceStates DeviceTable::states_of(const std::set<std::string>& names) const {
  DeviceStates states;
  for (const auto& [index, device] : devices_) {
    if (names.contains(device.name))
      states[device.name] = {
          index, device.has_carrier, {device.addresses.begin(), device.addresses.end()}};
  }
  return states;
}

bool DeviceTable::has_carrier(uint32_t device) const {
  const auto found = devices_.find(device);
  return found != devices_.end() && found->second.has_carrier;
}

bool DeviceTable::has(const Address& address) const {
  return std::ranges::any_of(
      devices_, [&](const auto& each) { return each.second.addresses.contains(address); });
}

}  // namespace fectun
