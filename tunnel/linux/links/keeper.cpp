#include "tunnel/linux/links/keeper.h"

#include <linux/rtnetlink.h>

namespace fectun {
namespace {

// The kernel may take a second to announce a lost carrier, and meanwhile drops what is delivered at
// that device. So during calls it is asked.
constexpr Duration kLookGap = 20ms;

}  // namespace

std::future<void> LinkKeeper::watch(std::set<std::string> names) {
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
    read_notices();
    publish();
  });
}

void LinkKeeper::submit(LinkChanges changes) {
  worker_->post([this, changes = std::move(changes)] {
    for (const auto& [flow, kept] : changes.next_hops) next_hops_.change(flow, kept);
    for (const auto& [address, held] : changes.held) held_.change(address, held);
  });
}

Worker::Wait LinkKeeper::keep() {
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

Time LinkKeeper::next_look() const {
  return held_.empty() && next_hops_.empty() ? kNever : last_look_ + kLookGap;
}

void LinkKeeper::read_notices() {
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

void LinkKeeper::publish() {
  const DeviceStates states = devices_.states_of(names_);
  if (std::exchange(states_, states) != states) on_states_(states);
}

}  // namespace fectun
