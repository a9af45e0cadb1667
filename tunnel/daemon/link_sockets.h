// A socket for each of the policy's links, so that each path takes its own.
#pragma once

#include <vector>

#include "tunnel/engine/host/local_links.h"
#include "tunnel/linux/packet_io.h"

namespace fectun {

// None is closed while the daemon runs, since a read is always waiting on it.
class LinkSockets {
 public:
  // One that is spare is bound to the device `nowhere`, at which no datagram arrives.
  LinkSockets(const FileDescriptor& first, uint16_t port, uint32_t nowhere)
      : first_(first), port_(port), nowhere_(nowhere) {}

  void follow(const LocalLinks& links, PacketIo& io) {
    for (Bound& each : sockets_) {
      if (links.with_device(each.device) == wire::kUnlisted) rebind(each, nowhere_);
    }
    for (wire::LinkIndex link = 0; link < links.size(); ++link) {
      const uint32_t device = links.find(link)->index;
      if (device == 0 || socket_for(device) != first_.get()) continue;
      if (const auto spare = std::ranges::find(sockets_, nowhere_, &Bound::device);
          spare != sockets_.end()) {
        rebind(*spare, device);
      } else if (FileDescriptor socket = open_link_socket(first_, port_, device); socket.valid()) {
        io.add_socket(socket.get());
        sockets_.push_back({std::move(socket), device});
      }
    }
  }

  int socket_for(uint32_t device) const {
    const auto found = std::ranges::find(sockets_, device, &Bound::device);
    return (found != sockets_.end() ? found->socket : first_).get();
  }

 private:
  struct Bound {
    FileDescriptor socket;
    uint32_t device = 0;
  };

  static void rebind(Bound& bound, uint32_t device) {
    if (bound.device != device &&
        set_option(bound.socket, SOL_SOCKET, SO_BINDTOIFINDEX, static_cast<int>(device)))
      bound.device = device;
  }

  const FileDescriptor& first_;
  uint16_t port_;
  uint32_t nowhere_;
  std::vector<Bound> sockets_;
};

}  // namespace fectun
