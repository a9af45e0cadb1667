#include "tunnel/linux/links/keeper.h"

#include <linux/rtnetlink.h>
#include <poll.h>
#include <sys/eventfd.h>

namespace fectun {
namespace {

// The kernel may take a second to announce a lost carrier, and meanwhile drops what is delivered at
// that device. So during calls it is asked.
constexpr Duration kLookGap = 20ms;

FileDescriptor make_event() {
  return FileDescriptor(checked(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC), "create an event"));
}

}  // namespace

LinkKeeper::LinkKeeper(unsigned tun)
    : wake_(make_event()), news_(make_event()), held_(tun), thread_(&LinkKeeper::run, this) {}

LinkKeeper::~LinkKeeper() {
  {
    const std::lock_guard lock(mutex_);
    ending_ = true;
  }
  eventfd_write(wake_.get(), 1);
  thread_.join();
}

void LinkKeeper::watch(std::set<std::string> names) {
  std::unique_lock lock(mutex_);
  if (names == names_) return;
  wanted_names_ = std::move(names);
  eventfd_write(wake_.get(), 1);
  published_.wait(lock, [&] { return !wanted_names_; });
}

void LinkKeeper::submit(Upkeep& changes) {
  {
    const std::lock_guard lock(mutex_);
    for (const auto& [flow, kept] : changes.next_hops) waiting_.next_hops[flow] = kept;
    for (const auto& [address, held] : changes.held) waiting_.held[address] = held;
  }
  changes = {};
  eventfd_write(wake_.get(), 1);
}

std::optional<DeviceStates> LinkKeeper::take_states() {
  eventfd_t count = 0;
  if (eventfd_read(news_.get(), &count) != 0) return std::nullopt;
  const std::lock_guard lock(mutex_);
  return states_;
}

void LinkKeeper::run() {
  while (true) {
    wait_for_work();
    std::unique_lock lock(mutex_);
    if (ending_) return;
    const Upkeep changes = std::exchange(waiting_, {});
    const bool has_new_names = wanted_names_.has_value();
    if (has_new_names) names_ = *wanted_names_;
    lock.unlock();

    if (has_new_names && names_.empty()) notices_.reset();
    if (!notices_ && !names_.empty()) {
      notices_.emplace(NETLINK_ROUTE,
                       std::initializer_list<int>{RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR,
                                                  RTNLGRP_IPV6_IFADDR, RTNLGRP_NEIGH});
      devices_.read_all(netlink_);
    }
    read_notices();
    publish();
    if (has_new_names) {
      lock.lock();
      wanted_names_.reset();
      lock.unlock();
      published_.notify_all();
    }
    apply(changes);
    if (const Time now = boot_clock(); now >= next_look()) {
      last_look_ = now;
      devices_.read_again(netlink_, names_);
      publish();
    }
    next_hops_.mend(devices_, boot_clock());
    held_.mend(devices_);
  }
}

void LinkKeeper::wait_for_work() {
  std::array<pollfd, 2> ready{
      {{wake_.get(), POLLIN, 0}, {notices_ ? notices_->fd() : -1, POLLIN, 0}}};
  const Duration wait = std::clamp<Duration>(
      std::min(next_hops_.next_deadline(), next_look()) - boot_clock(), 0s, 1h);
  poll(ready.data(), ready.size(),
       static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(wait).count()));
  eventfd_t count = 0;
  eventfd_read(wake_.get(), &count);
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
  DeviceStates states = devices_.states_of(names_);
  const std::lock_guard lock(mutex_);
  if (states == states_) return;
  states_ = std::move(states);
  eventfd_write(news_.get(), 1);
}

void LinkKeeper::apply(const Upkeep& changes) {
  for (const auto& [flow, kept] : changes.next_hops) next_hops_.change(flow, kept);
  for (const auto& [address, held] : changes.held) held_.change(address, held);
}

}  // namespace fectun
