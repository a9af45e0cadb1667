// Makes the frames that are written to our TAP arrive at real devices.
#pragma once

#include <array>
#include <map>
#include <set>

#include "tunnel/linux/netlink.h"

namespace fectun {

// The destination that sends a frame to that device. No device has the index 0.
std::array<uint8_t, 6> tap_address_of(uint32_t device);

// It changes the queues and filters of no device but the TAP.
class Injector {
 public:
  explicit Injector(unsigned tap) : tap_(tap) {}

  // Also puts back what another program has removed. Throws UserError.
  void lead_to(const std::set<uint32_t>& devices);

 private:
  nlmsghdr* begin_filter(uint16_t type, uint16_t flags, uint16_t priority);
  void add_filter(uint32_t device);

  unsigned tap_;
  Netlink netlink_{NETLINK_ROUTE};
  std::map<uint16_t, uint32_t> filters_;  // the device of each, by priority
};

}  // namespace fectun
