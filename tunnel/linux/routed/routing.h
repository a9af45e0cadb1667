// The TUN's settings, and the rules and routes that lead marked packets into it.
#pragma once

#include <set>

#include "tunnel/base/address.h"
#include "tunnel/linux/netlink.h"
#include "tunnel/linux/tun_device.h"

namespace fectun {

// Removes the rules of fectun devices that no longer exist. Their routes went with them.
void remove_stale_rules();

class Routing {
 public:
  explicit Routing(const TunDevice& tun);
  Routing(const Routing&) = delete;
  Routing& operator=(const Routing&) = delete;
  ~Routing();

  // Compares the kernel's state with ours, and returns whether it had to change any.
  bool repair();
  // A destination has a route for as long as it has been added more often than removed.
  void change_destinations(const std::vector<Network>& removed, const std::vector<Network>& added);
  void set_destinations(const std::vector<Network>& all);

  uint32_t netlink_port() const { return netlink_.port(); }

 private:
  bool repair_filter();
  bool repair_address();
  bool repair_rules(uint8_t family);
  int change_route(uint16_t type, const Network& destination);
  bool sync_route(const Network& destination);

  const TunDevice& tun_;
  uint32_t table_;
  Netlink netlink_;
  bool filter_was_set_ = false;
  std::multiset<Network> wanted_;
  std::set<Network> installed_;
};

}  // namespace fectun
