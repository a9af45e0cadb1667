// Watches the policy's links, and keeps the calls that were proven on them alive when they fail.
#pragma once

#include <linux/rtnetlink.h>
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
  std::optional<std::set<NextHops::Neighbour>> gateways;  // kept even with no call
  std::optional<bool> is_delivering;

  bool empty() const { return next_hops.empty() && held.empty() && !gateways && !is_delivering; }
};

// It has a worker of its own, since the kernel makes all others wait while it removes a device.
class LinkKeeper {
 public:
  // What it adds to the routing belongs to the TUN, and so ends with the daemon. `on_states` is
  // called on the worker, whenever the watched links change.
  LinkKeeper(unsigned tun, std::function<void(const DeviceStates&)> on_states)
      : on_states_(std::move(on_states)), held_(tun) {}

  // The result is ready once `on_states` has heard of these links.
  std::future<void> watch(std::set<std::string> names) {
    return worker_->ask([this, names = std::move(names)] {
      names_ = names;
      if (names_.empty()) {
        notices_.reset();
      } else if (!notices_) {
        notices_.emplace(NETLINK_ROUTE,
                         std::initializer_list<int>{RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR,
                                                    RTNLGRP_IPV6_IFADDR, RTNLGRP_NEIGH});
        devices_.read_all(netlink_);
      }
      next_hops_.look_again();
      read_notices();
      publish();
    });
  }

  void submit(LinkChanges changes) {
    worker_->post([this, changes = std::move(changes)] {
      for (const auto& [flow, kept] : changes.next_hops) next_hops_.change(flow, kept);
      if (changes.gateways) next_hops_.set_gateways(*changes.gateways);
      for (const auto& [address, held] : changes.held) held_.change(address, held);
      is_delivering_ = changes.is_delivering.value_or(is_delivering_);
    });
  }

 private:
  // The kernel may take a second to announce a lost carrier, and meanwhile drops what is delivered
  // at that device. So during calls it is asked.
  static constexpr Duration kLookGap = 20ms;

  Worker::Wait keep() {
    read_notices();
    if (const Time now = boot_clock(); now >= next_look()) {
      last_look_ = now;
      devices_.read_again(netlink_, names_);
    }
    publish();
    next_hops_.mend(devices_, boot_clock());
    held_.mend(devices_);
    return {notices_ ? notices_->fd() : -1, std::min(next_hops_.next_deadline(), next_look())};
  }

  void read_notices() {
    if (!notices_) return;
    const Time now = boot_clock();
    const bool complete = notices_->drain([&](const nlmsghdr& message) {
      devices_.on_notice(message);
      next_hops_.on_notice(message, now);
      held_.on_notice(message);
    });
    if (!complete) {
      devices_.read_all(netlink_);
      next_hops_.check_all(now);
      held_.check_all();
    }
  }

  Time next_look() const {
    const bool has_calls = is_delivering_ || !next_hops_.empty();
    return has_calls && !names_.empty() ? last_look_ + kLookGap : kNever;
  }

  void publish() {
    const DeviceStates states = devices_.states_of(names_);
    if (std::exchange(states_, states) != states) on_states_(states);
  }

  std::function<void(const DeviceStates&)> on_states_;
  std::set<std::string> names_;
  DeviceStates states_;
  Netlink netlink_{NETLINK_ROUTE};
  std::optional<Netlink> notices_;  // only while there are links to watch
  DeviceTable devices_;
  NextHops next_hops_;
  HeldAddresses held_;
  bool is_delivering_ = false;
  Time last_look_ = kLongAgo;
  Worker worker_{[this] { return keep(); }};
};

}  // namespace fectun
