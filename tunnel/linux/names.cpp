#include "tunnel/linux/names.h"

#include <fmt/core.h>
#include <netdb.h>
#ifdef FECTUN_STATIC
#include <nss.h>
#endif

#include "tunnel/linux/sockets.h"

namespace fectun {

Resolved resolve(const HostPort& endpoint) {
#ifdef FECTUN_STATIC
  // These two are built in. Any other in nsswitch.conf would load the host's own C library.
  [[maybe_unused]] static const int configured = __nss_configure_lookup("hosts", "files dns");
#endif
  addrinfo hints{};
  hints.ai_socktype = SOCK_DGRAM;
  addrinfo* list = nullptr;
  if (const int error = getaddrinfo(endpoint.host.c_str(), nullptr, &hints, &list); error != 0) {
    return {{}, fmt::format("cannot resolve {} ({})", endpoint.host, gai_strerror(error))};
  }
  Resolved answer;
  for (const addrinfo* each = list; each != nullptr; each = each->ai_next) {
    if (const auto found = from_socket_address(each->ai_addr))
      answer.addresses.push_back({found->address, endpoint.port});
  }
  freeaddrinfo(list);
  return answer;
}

}  // namespace fectun
