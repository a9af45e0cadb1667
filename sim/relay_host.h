// A simulated host's part in relaying: a relay's ports, a site's pings, and what both remember.
#pragma once

#include <functional>
#include <set>

#include "tunnel/base/presence.h"
#include "tunnel/engine/host/relay_output.h"

namespace fectun::sim {

class RelayHost : public RelayOutput {
 public:
  bool open_port(uint16_t port) override {
    return !services.contains(port) && open.insert(port).second;
  }
  void close_port(uint16_t port) override { open.erase(port); }
  void send_from_port(const UdpPacket& packet, WriteOwner owner) override {
    on_send(packet);
    on_write(owner, true);
  }
  std::optional<Address> source_towards(const Address& remote) override {
    const auto found = std::ranges::find(sources, remote.is_v4(), &Address::is_v4);
    return found == sources.end() ? std::nullopt : std::optional(*found);
  }
  PortRange client_ports() override { return {32768, 60999}; }
  std::vector<PortRange> reserved_ports() override { return reserved; }
  void send_echo(const Address& remote) override { on_echo(remote); }
  void remember_port(uint16_t port, std::optional<PortOwner> owner) override {
    assign(memory.ports, port, owner);
  }
  void remember_socket(wire::SocketId id, std::optional<SavedSocket> socket) override {
    assign(memory.sockets, id, socket);
  }

  std::vector<Address> sources;  // one for each family that has a route
  std::set<uint16_t> services;   // other programs' ports
  std::vector<PortRange> reserved;
  std::set<uint16_t> open;
  RelayMemory memory;  // it outlasts the daemon
  std::function<void(const UdpPacket&)> on_send = [](const UdpPacket&) {};
  std::function<void(const Address&)> on_echo = [](const Address&) {};
  std::function<void(const WriteOwner&, bool succeeded)> on_write = [](auto&&...) {};
};

}  // namespace fectun::sim
