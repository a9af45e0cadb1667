// Hears of other programs' changes to the host's network on a worker, since a router may make
// thousands a second, and looking into them waits for the kernel's locks.
#pragma once

#include <functional>

#include "tunnel/linux/links.h"
#include "tunnel/linux/worker.h"

namespace fectun {

class HostWatcher {
 public:
  // `on_change` runs on the worker.
  explicit HostWatcher(std::function<void()> on_change) : on_change_(std::move(on_change)) {}

 private:
  // The first change is answered at once, since a call may wait for it. More tend to follow, and
  // one repair answers all that come in this time.
  static constexpr Duration kBurst = 50ms;

  Worker::Wait watch() {
    if (monitor_.read_changes()) {
      on_change_();
      std::this_thread::sleep_for(kBurst);
    }
    return {monitor_.fd()};
  }

  std::function<void()> on_change_;
  NetworkMonitor monitor_;
  Worker worker_{[this] { return watch(); }};
};

}  // namespace fectun
