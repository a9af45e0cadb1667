// The host's network devices.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <string>

#include "tunnel/linux/netlink.h"

namespace fectun {

struct LinkInfo {
  std::string name;
  std::string kind;  // "bridge", "vrf" and so on; empty for a real card
  std::optional<std::array<uint8_t, 6>> ethernet;
  uint32_t mtu = 0;
  bool up = false;
  bool has_hardware_address = false;  // of any kind

  bool operator==(const LinkInfo&) const = default;
};
using Devices = std::map<uint32_t, LinkInfo>;  // by index

std::optional<LinkInfo> find_link(Netlink& netlink, unsigned index);

// Brings one of our own devices up, with no address. Returns whether it had to change anything.
bool raise_device(Netlink& netlink, unsigned index, uint32_t queue_length);
void set_hardware_address(Netlink& netlink, unsigned index, const std::array<uint8_t, 6>& address);
// The host has it up, unless it is a bare namespace.
void raise_loopback(Netlink& netlink);

// Hears of changes to links, addresses, rules, routes and queues.
class NetworkMonitor {
 public:
  NetworkMonitor();

  int fd() const { return netlink_.fd(); }
  // Whether any has been made.
  bool read_changes();

 private:
  Netlink netlink_;
};

}  // namespace fectun
