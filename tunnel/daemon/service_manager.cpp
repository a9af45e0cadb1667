#include "tunnel/daemon/service_manager.h"

#include <fmt/core.h>

#include <cstddef>
#include <cstdlib>

namespace fectun {

ServiceManager::ServiceManager() : has_watchdog_(secure_getenv("WATCHDOG_USEC") != nullptr) {
  const char* variable = secure_getenv("NOTIFY_SOCKET");
  const std::string_view path = variable != nullptr ? variable : "";
  if (path.empty() || path.size() > sizeof address_.sun_path) return;
  path.copy(address_.sun_path, path.size());
  if (path.front() == '@') address_.sun_path[0] = '\0';  // the abstract namespace
  address_size_ = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size());
  socket_ = FileDescriptor(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
}

void ServiceManager::on_tick(size_t peers_up, size_t peers) {
  if (!socket_.valid() || (!has_watchdog_ && told_ == std::pair(peers_up, peers))) return;
  if (send(fmt::format("WATCHDOG=1\nSTATUS={} of {} peers up", peers_up, peers), MSG_DONTWAIT))
    told_ = {peers_up, peers};
}

bool ServiceManager::send(std::string_view message, int flags) {
  return socket_.valid() &&
         sendto(socket_.get(), message.data(), message.size(), flags | MSG_NOSIGNAL,
                reinterpret_cast<const sockaddr*>(&address_), address_size_) >= 0;
}

}  // namespace fectun
