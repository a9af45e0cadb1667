// Keeps a call's source address usable after its link has lost it.
#pragma once

#include "tunnel/linux/links/device_table.h"

namespace fectun {

// Each has a `local` route on the TUN, which adds no address, and ends with the daemon.
class HeldAddresses {
 public:
  explicit HeldAddresses(unsigned tun) : tun_(tun) {}

  void change(const Address& address, bool held);
  bool empty() const { return held_.empty(); }
  void on_notice(const nlmsghdr& message);
  // Some notices were lost.
  void check_all();
  void mend(const DeviceTable& devices);

 private:
  void route_locally(const Address& address, bool held);
  void flush_routes_from(const Address& source);

  unsigned tun_;
  Netlink netlink_{NETLINK_ROUTE};
  std::set<Address> held_;
  std::set<Address> removed_;  // from a device, while they were held
  bool tun_changed_ = false;
};

}  // namespace fectun
