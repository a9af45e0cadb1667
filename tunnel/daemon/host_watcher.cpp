#include "tunnel/daemon/host_watcher.h"

#include <poll.h>
#include <sys/eventfd.h>

namespace fectun {
namespace {

// Changes come in bursts; one repair answers them all.
constexpr Duration kBurst = 50ms;

}  // namespace

HostWatcher::HostWatcher(std::function<void()> on_change)
    : on_change_(std::move(on_change)),
      ending_(checked(eventfd(0, EFD_CLOEXEC), "create an eventfd")),
      thread_(&HostWatcher::run, this) {}

HostWatcher::~HostWatcher() {
  eventfd_write(ending_.get(), 1);
  thread_.join();
}

void HostWatcher::run() {
  std::array<pollfd, 2> ready{{{ending_.get(), POLLIN, 0}, {monitor_.fd(), POLLIN, 0}}};
  while (poll(ready.data(), ready.size(), -1) < 0 || ready[0].revents == 0) {
    if (!monitor_.read_changes()) continue;
    std::this_thread::sleep_for(kBurst);
    monitor_.read_changes();
    on_change_();
  }
}

}  // namespace fectun
