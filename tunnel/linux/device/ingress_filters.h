// The tc filters that frames meet as they arrive at a device.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "tunnel/linux/netlink.h"

namespace fectun {

// The destination of the frames that the daemon delivers at that device.
std::array<uint8_t, 6> tap_address_of(uint32_t device);

struct IngressFilter {
  uint16_t priority = 1;
  uint16_t protocol = 3;  // ETH_P_ALL
  uint32_t handle = 0;    // 0 lets the kernel choose
  std::string kind = "u32";
  bool shapes = false;           // it polices, or hands frames to another device, as to an ifb
  uint32_t picks_frames_of = 0;  // for one of ours: the device whose delivered frames it matches

  // Whether it sees every frame that the other does, and sooner.
  bool precedes(const IngressFilter& other) const;
};

// In the order in which frames meet them.
std::vector<IngressFilter> list_ingress_filters(Netlink& netlink, uint32_t device);

// These return 0 or errno.
int add_ingress_queue(Netlink& netlink, uint32_t device);
// What it picks meets no further filter here. With `redirects`, it arrives at its own device.
int add_ingress_filter(Netlink& netlink, uint32_t device, const IngressFilter& filter,
                       bool redirects);
int delete_ingress_filter(Netlink& netlink, uint32_t device, const IngressFilter& filter);

}  // namespace fectun
