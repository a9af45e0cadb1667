// Watches the policy's links, and keeps the calls that were proven on them alive when they fail.
#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "tunnel/linux/links/device_table.h"
#include "tunnel/linux/links/held_addresses.h"
#include "tunnel/linux/links/next_hops.h"

namespace fectun {

struct Upkeep {
  std::map<FlowAtDevice, bool> next_hops;
  std::map<Address, bool> held;

  bool empty() const { return next_hops.empty() && held.empty(); }
};

// It has a thread of its own, since the kernel makes all others wait while it removes a device.
class LinkKeeper {
 public:
  // What it adds to the routing hangs on the TUN, and so ends with the daemon.
  explicit LinkKeeper(unsigned tun);
  LinkKeeper(const LinkKeeper&) = delete;
  LinkKeeper& operator=(const LinkKeeper&) = delete;
  ~LinkKeeper();

  // Returns once take_states() has these. With none, it hears of nothing.
  void watch(std::set<std::string> names);
  // What is still waiting is merged with `changes`, which are then empty.
  void submit(Upkeep& changes);

  // Readable while there are new states.
  int fd() const { return news_.get(); }
  std::optional<DeviceStates> take_states();

 private:
  void run();
  void wait_for_work();
  void read_notices();
  Time next_look() const;
  void apply(const Upkeep& changes);
  void publish();

  FileDescriptor wake_;
  FileDescriptor news_;
  std::mutex mutex_;
  std::condition_variable published_;
  std::optional<std::set<std::string>> wanted_names_;
  Upkeep waiting_;
  DeviceStates states_;
  bool ending_ = false;

  // The thread's own.
  std::set<std::string> names_;
  Netlink netlink_{NETLINK_ROUTE};
  std::optional<Netlink> notices_;
  DeviceTable devices_;
  NextHops next_hops_;
  HeldAddresses held_;
  Time last_look_ = kLongAgo;
  std::thread thread_;
};

}  // namespace fectun
