// Tells systemd how the daemon is doing, in the protocol of sd_notify(3). Unlike that function, it
// need not wait while systemd is busy.
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <optional>
#include <string_view>

#include "tunnel/linux/system.h"

namespace fectun {

// It does nothing unless a service manager has started the process.
class ServiceManager {
 public:
  ServiceManager();

  void on_ready() { send("READY=1", 0); }
  // Also feeds the manager's watchdog, should the unit have one.
  void on_tick(size_t peers_up, size_t peers);
  void on_stopping() { send("STOPPING=1\nWATCHDOG=1", MSG_DONTWAIT); }

 private:
  bool send(std::string_view message, int flags);

  FileDescriptor socket_;
  sockaddr_un address_{AF_UNIX, {}};
  socklen_t address_size_ = 0;
  bool has_watchdog_ = false;
  std::optional<std::pair<size_t, size_t>> told_;
};

}  // namespace fectun
