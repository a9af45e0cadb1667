// Hears of other programs' changes to the host's network on a thread of its own, since a router
// may make thousands a second, and looking into them waits for the kernel's locks.
#pragma once

#include <functional>
#include <thread>

#include "tunnel/linux/links.h"
#include "tunnel/linux/system.h"

namespace fectun {

class HostWatcher {
 public:
  // Both run on its thread. `own_port` names the netlink socket whose changes are ours.
  HostWatcher(std::function<uint32_t()> own_port, std::function<void()> on_change);
  HostWatcher(const HostWatcher&) = delete;
  HostWatcher& operator=(const HostWatcher&) = delete;
  ~HostWatcher();

 private:
  void run();

  std::function<uint32_t()> own_port_;
  std::function<void()> on_change_;
  NetworkMonitor monitor_;
  FileDescriptor ending_;
  std::thread thread_;
};

}  // namespace fectun
