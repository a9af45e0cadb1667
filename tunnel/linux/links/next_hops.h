// Keeps a flow's packets coming to its link's hook when the gateway there stops answering.
#pragma once

#include <set>
#include "tunnel/linux/links/device_table.h"
#include "tunnel/linux/system.h"

namespace fectun {

struct FlowAtDevice {
  FlowKey key;
  uint32_t device = 0;

  auto operator<=>(const FlowAtDevice&) const = default;
};

// Packets that wait for ARP never reach the hook. So when the kernel forgets a gateway, it is given
// the last hardware address again, as a stale entry: unlike a permanent one, that needs no undoing.
class NextHops {
 public:
  using Neighbour = std::pair<uint32_t, Address>;  // with its device

  // A relayed call may start while its link is dead, so these are kept all the time.
  void set_gateways(const std::set<Neighbour>& gateways);
  // For when notices begin.
  void look_again();
  void change(const FlowAtDevice& flow, bool kept);
  bool empty() const { return flows_.empty(); }
  void on_notice(const nlmsghdr& message, Time now);
  // Some notices were lost.
  void check_all(Time now);

  void mend(const DeviceTable& devices, Time now);
  Time next_deadline() const;

 private:
  struct Known {
    size_t uses = 0;
    std::vector<uint8_t> hardware;
    Time deadline = kNever;
    bool planted_without_carrier = false;
  };

  void use(const Neighbour& neighbour, bool more);
  Neighbour find_next_hop(const FlowAtDevice& flow);
  nlmsghdr* begin(uint16_t type, uint16_t flags, const Neighbour& neighbour, uint16_t state = 0);
  // Returns whether the kernel has a hardware address for it.
  bool look_up(const Neighbour& neighbour, Known& known);

  Netlink netlink_{NETLINK_ROUTE};
  std::map<FlowAtDevice, Neighbour> flows_;
  std::set<Neighbour> gateways_;
  std::map<Neighbour, Known> neighbours_;
};

}  // namespace fectun
