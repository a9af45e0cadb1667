// The host's devices and their addresses, kept up to date by the kernel's notices.
#pragma once

#include <set>

#include "tunnel/engine/host/local_links.h"
#include "tunnel/linux/netlink.h"

namespace fectun {

class DeviceTable {
 public:
  void read_all(Netlink& netlink);
  void read_again(Netlink& netlink, const std::set<std::string>& names);
  void on_notice(const nlmsghdr& message);

  // Of those that exist.
  DeviceStates states_of(const std::set<std::string>& names) const;
  bool has_carrier(uint32_t device) const;
  bool has(const Address& address) const;

 private:
  struct Device {
    std::string name;
    bool has_carrier = false;
    std::set<Address> addresses;
  };

  void on_link(const nlmsghdr& message);
  void on_address(const nlmsghdr& message);

  std::map<uint32_t, Device> devices_;
};

}  // namespace fectun
