// What the engine asks of the host's real devices.
#pragma once

#include "estimator/time.h"
#include "tunnel/base/address.h"

namespace fectun {

// A packet that has left by itself, of which the engine is shown the headers.
struct Sighting {
  enum class Place : uint8_t {
    kHook,       // after NAT, at a device from which its flow could be taken
    kElsewhere,  // before source NAT, on its way to any other device
    kIpsec,      // the same, on its way to be encrypted
    kMoved,      // after NAT, at another link than the one that proved it; the packet is taken
  };

  // A flow's first packet in this long is not shown, so that strays cost the daemon nothing.
  static constexpr Duration kMemory = 3s;
  // Of the rest, enough are shown to prove a new flow at once, and then only a few.
  static constexpr int kBurst = 12;
  static constexpr int kPerSecond = 4;

  UdpPacket packet;
  Framing framing;
  Place place = Place::kHook;
};

// A flow that was proven on one of the policy's links.
struct MigrationRule {
  FlowKey before_nat;      // this host's source NAT
  uint32_t device = 0;     // the link's; 0 while it may come back there with other headers
  bool is_own = false;     // its sender is on this host, and may get another source by another link
  bool is_exempt = false;  // it is no such flow, but would be mistaken for one at that device

  auto operator<=>(const MigrationRule&) const = default;
};

class DeviceOutput {
 public:
  virtual ~DeviceOutput() = default;

  // Puts a packet on its device, below the firewall and NAT.
  virtual void transmit(const UdpPacket& packet, const Framing& framing) = 0;
  // Makes a packet arrive at its device.
  virtual void deliver_at(const UdpPacket& packet, const Framing& framing) = 0;

  // These two may take a moment to have their effect.
  virtual void set_taken(const FlowKey& flow, uint32_t device, bool taken) = 0;
  // Flows to the peers' networks are watched without this.
  virtual void set_watched(const Address& destination, bool watched) = 0;

  // Takes the flow at any other link too.
  virtual void set_migration_rule(const MigrationRule& flow, bool tethered) = 0;
  // Keeps its packets coming to that device's hook, should the gateway there stop answering.
  virtual void set_anchored(const FlowKey& flow, uint32_t device, bool anchored) = 0;
  // Lets sockets send from this address, and hear on it, even after its link has lost it.
  virtual void set_held(const Address& address, bool held) = 0;
  // False while the kernel refuses our changes.
  virtual bool is_capturing() = 0;

  // The headers of the replies to a packet that enters this host's network stack with these, if
  // the host tracks that connection.
  virtual std::optional<FlowKey> opposite(const FlowKey& key) = 0;
  // The device by which the tunnel's datagrams leave for there; 0 if it is not hooked, and
  // nothing until the first of them has been seen.
  virtual std::optional<uint32_t> exit_towards(const Endpoint& remote) = 0;
};

}  // namespace fectun
