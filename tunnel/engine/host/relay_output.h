// What relaying asks of the host besides its devices, at a site and at a relay.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "tunnel/engine/host/device_output.h"
#include "tunnel/wire/relay_frames.h"

namespace fectun {

// The site's socket that one of a relay's ports stands for.
struct PortOwner {
  PublicKey peer{};
  wire::SocketId socket = 0;

  auto operator<=>(const PortOwner&) const = default;
};

// One of a site's sockets that its relay has answered.
struct SavedSocket {
  struct Flow {
    FlowKey key;  // at the device
    bool is_sip = false;

    bool operator==(const Flow&) const = default;
  };

  PublicKey relay{};
  Endpoint inside;
  bool is_own = false;
  std::vector<Flow> flows{};

  bool operator==(const SavedSocket&) const = default;
};

// What lets relayed calls keep their addresses through a restart.
struct RelayMemory {
  std::map<uint16_t, PortOwner> ports;
  std::map<wire::SocketId, SavedSocket> sockets;

  bool operator==(const RelayMemory&) const = default;
};

class RelayOutput {
 public:
  virtual ~RelayOutput() = default;

  // Opens a UDP socket. False if another program has the port, or the host keeps it for one.
  virtual bool open_port(uint16_t port) = 0;
  virtual void close_port(uint16_t port) = 0;
  // From the open port that is the packet's source.
  virtual void send_from_port(const UdpPacket& packet, WriteOwner owner) = 0;
  // The address that this host sends there from; nothing if it has no route.
  virtual std::optional<Address> source_towards(const Address& remote) = 0;
  // Those that the kernel gives to clients, and that services therefore keep out of.
  virtual PortRange client_ports() = 0;
  // Those that the host keeps for services, which may be stopped just now.
  virtual std::vector<PortRange> reserved_ports() = 0;

  // An ICMP echo request, by the direct path.
  virtual void send_echo(const Address& remote) = 0;

  // Changes to the RelayMemory. Nothing erases the entry.
  virtual void remember_port(uint16_t port, std::optional<PortOwner> owner) = 0;
  virtual void remember_socket(wire::SocketId id, std::optional<SavedSocket> socket) = 0;
};

}  // namespace fectun
