// Gives the engine the sockets and the file that relaying needs.
#pragma once

#include "tunnel/base/presence.h"
#include "tunnel/daemon/relay_file.h"
#include "tunnel/daemon/state_file.h"
#include "tunnel/linux/relay/echo_sockets.h"
#include "tunnel/linux/relay/relay_ports.h"

namespace fectun {

class RelayHost final : public RelayOutput {
 public:
  using OnWrite = std::function<void(const WriteOwner&, bool succeeded)>;

  RelayHost(const Policy& policy, OnWrite on_write, StateFile<RelayMemory>::Warn warn)
      : on_write_(std::move(on_write)),
        file_(
            std::filesystem::path(policy.state_directory) / ("relay-" + policy.interface + ".json"),
            {format_relay_file, parse_relay_file}, kWriteGap, std::move(warn)) {}

  RelayPorts& ports() { return ports_; }
  const EchoSockets& echoes() const { return echoes_; }
  RelayMemory take_memory() { return file_.take_first(); }
  uint64_t sent() const { return sent_; }

  bool open_port(uint16_t port) override { return ports_.open(port); }
  void close_port(uint16_t port) override { ports_.close(port); }
  void send_from_port(const UdpPacket& packet, WriteOwner owner) override {
    ++sent_;
    on_write_(owner, ports_.send(packet));
  }
  std::optional<Address> source_towards(const Address& remote) override {
    return find_source_towards(remote);
  }
  PortRange client_ports() override { return RelayPorts::client_ports(); }
  std::vector<PortRange> reserved_ports() override { return RelayPorts::reserved_ports(); }
  void send_echo(const Address& remote) override { echoes_.send(remote); }
  void remember_port(uint16_t port, std::optional<PortOwner> owner) override {
    file_.change([=](RelayMemory& memory) { assign(memory.ports, port, owner); });
  }
  void remember_socket(wire::SocketId id, std::optional<SavedSocket> socket) override {
    file_.change([id, socket = std::move(socket)](RelayMemory& memory) {
      assign(memory.sockets, id, socket);
    });
  }

 private:
  static constexpr Duration kWriteGap = 500ms;

  OnWrite on_write_;
  RelayPorts ports_;
  EchoSockets echoes_{static_cast<uint16_t>(random_number(system_random))};
  StateFile<RelayMemory> file_;
  uint64_t sent_ = 0;
};

}  // namespace fectun
