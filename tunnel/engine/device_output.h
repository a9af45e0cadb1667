// What the engine asks of the host's real devices, for `capture: device`.
#pragma once

#include "tunnel/base/address.h"
#include "tunnel/base/time.h"

namespace fectun {

// A packet that has left by itself, of which the engine is shown the headers.
struct Sighting {
  enum class Place : uint8_t {
    kHook,       // after NAT, at a device from which its flow could be taken
    kElsewhere,  // before source NAT, on its way to any other device
    kIpsec,      // the same, on its way to be encrypted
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

  // The headers of the replies to a packet that enters this host's network stack with these, if
  // the host tracks that connection.
  virtual std::optional<FlowKey> opposite(const FlowKey& key) = 0;
  // The device by which the tunnel's datagrams leave for there; 0 if it is not hooked, and
  // nothing until the first of them has been seen.
  virtual std::optional<uint32_t> exit_towards(const Endpoint& remote) = 0;
};

}  // namespace fectun
