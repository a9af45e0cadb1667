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
  // `on_change` runs on its thread.
  explicit HostWatcher(std::function<void()> on_change);
  HostWatcher(const HostWatcher&) = delete;
  HostWatcher& operator=(const HostWatcher&) = delete;
  ~HostWatcher();

 private:
  void run();

  std::function<void()> on_change_;
  NetworkMonitor monitor_;
  FileDescriptor ending_;
  std::thread thread_;
};

}  // namespace fectun
