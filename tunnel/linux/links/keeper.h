// Watches the policy's links, and keeps the calls that were proven on them alive when they fail.
#pragma once

#include <functional>
#include <optional>
#include <set>

#include "tunnel/linux/links/held_addresses.h"
#include "tunnel/linux/links/next_hops.h"
#include "tunnel/linux/worker.h"

namespace fectun {

struct LinkChanges {
  std::map<FlowAtDevice, bool> next_hops;
  std::map<Address, bool> held;

  bool empty() const { return next_hops.empty() && held.empty(); }
};

// It has a worker of its own, since the kernel makes all others wait while it removes a device.
class LinkKeeper {
 public:
  // What it adds to the routing belongs to the TUN, and so ends with the daemon. `on_states` is
  // called on the worker, whenever the watched links change.
  LinkKeeper(unsigned tun, std::function<void(const DeviceStates&)> on_states)
      : on_states_(std::move(on_states)), held_(tun) {}

  // The result is ready once `on_states` has heard of these links.
  std::future<void> watch(std::set<std::string> names);
  void submit(LinkChanges changes);

 private:
  Worker::Wait keep();
  void read_notices();
  Time next_look() const;
  void publish();

  std::function<void(const DeviceStates&)> on_states_;
  std::set<std::string> names_;
  DeviceStates states_;
  Netlink netlink_{NETLINK_ROUTE};
  std::optional<Netlink> notices_;  // only while there are links to watch
  DeviceTable devices_;
  NextHops next_hops_;
  HeldAddresses held_;
  Time last_look_ = kLongAgo;
  Worker worker_{[this] { return keep(); }};
};

}  // namespace fectun
