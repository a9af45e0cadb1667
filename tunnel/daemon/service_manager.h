// Tells systemd how the daemon is doing, in the protocol of sd_notify(3). Unlike that function, it
// need not wait while systemd is busy.
#pragma once

#include <fmt/core.h>

#include <sys/socket.h>
#include <sys/un.h>

#include <cstddef>
#include <cstdlib>
#include <optional>
#include <string_view>

#include "tunnel/linux/system.h"

namespace fectun {

// It does nothing unless a service manager has started the process.
class ServiceManager {
 public:
  ServiceManager() : has_watchdog_(secure_getenv("WATCHDOG_USEC") != nullptr) {
    const char* variable = secure_getenv("NOTIFY_SOCKET");
    const std::string_view path = variable != nullptr ? variable : "";
    if (path.empty() || path.size() > sizeof address_.sun_path) return;
    path.copy(address_.sun_path, path.size());
    if (path.front() == '@') address_.sun_path[0] = '\0';  // the abstract namespace
    address_size_ = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size());
    socket_ = FileDescriptor(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  }

  void on_ready() { send("READY=1", 0); }
  // Also feeds the manager's watchdog, should the unit have one.
  void on_tick(size_t peers_up, size_t peers) {
    if (!socket_.valid() || (!has_watchdog_ && told_ == std::pair(peers_up, peers))) return;
    if (send(fmt::format("WATCHDOG=1\nSTATUS={} of {} peers up", peers_up, peers), MSG_DONTWAIT))
      told_ = {peers_up, peers};
  }

  void on_stopping() { send("STOPPING=1\nWATCHDOG=1", MSG_DONTWAIT); }

 private:
  bool send(std::string_view message, int flags) {
    return socket_.valid() &&
           sendto(socket_.get(), message.data(), message.size(), flags | MSG_NOSIGNAL,
                  reinterpret_cast<const sockaddr*>(&address_), address_size_) >= 0;
  }

  FileDescriptor socket_;
  sockaddr_un address_{AF_UNIX, {}};
  socklen_t address_size_ = 0;
  bool has_watchdog_ = false;
  std::optional<std::pair<size_t, size_t>> told_;
};

}  // namespace fectun
