// A relay's UDP sockets. They are ordinary ones, and need no forwarding, NAT or privilege.
#pragma once

#include <functional>
#include <map>
#include <vector>

#include "tunnel/engine/host/relay_output.h"
#include "tunnel/linux/system.h"

namespace fectun {

class RelayPorts {
 public:
  struct Visitors {
    std::function<void(const UdpPacket&)> packet;  // its destination is the port alone
    std::function<void(uint16_t port, const Endpoint& remote, const wire::IcmpError&)> error;
  };

  RelayPorts();

  // As RelayOutput has them.
  bool open(uint16_t port);
  void close(uint16_t port) { sockets_.erase(port); }
  bool send(const UdpPacket& packet);
  static PortRange client_ports();
  static std::vector<PortRange> reserved_ports();

  // Readable when there is something to read.
  int fd() const { return ready_.get(); }
  // Reads one batch, and returns how much that was.
  size_t read(const Visitors& visitors);

 private:
  size_t read_packets(uint16_t port, const Visitors& visitors);
  void read_error(uint16_t port, const Visitors& visitors);

  FileDescriptor ready_;
  std::map<uint16_t, FileDescriptor> sockets_;
  std::vector<uint8_t> buffers_;
};

}  // namespace fectun
