// The host's network devices.
#pragma once

#include <array>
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

  bool operator==(const LinkInfo&) const = default;
};
std::optional<LinkInfo> find_link(Netlink& netlink, unsigned index);

// Brings one of our own devices up, with no address. Returns whether it had to change anything.
bool raise_device(Netlink& netlink, unsigned index, uint32_t queue_length);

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
