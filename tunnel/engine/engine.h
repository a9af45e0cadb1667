// The whole protocol, with no I/O and no clock: packets and the time go in, and Output is called.
#pragma once

#include <map>
#include <set>

#include "tunnel/engine/peer.h"

namespace fectun {

// The traffic that the kernel should route to the engine at present.
struct Captured {
  std::set<std::string> peers;  // by name: those that are up, or whose traffic is to be dropped
  std::map<FlowKey, std::string> replies;  // to those of them that are behind NAT
};

class Engine {
 public:
  Engine(Output& output, DeviceOutput& devices, RandomSource random, const Policy& policy,
         const KeyPair& identity, Time now);

  // Peers that keep their name, or a key, keep their sessions and flows.
  void apply_policy(const Policy& policy, const KeyPair& identity, Time now);
  // Endpoints that are addresses need no such call.
  void set_addresses(std::string_view peer, const HostPort& endpoint,
                     std::vector<Endpoint> addresses);
  // Of the devices that the policy's links name.
  void set_devices(DeviceStates devices, Time now);
  void on_network_change(const std::function<bool(const Address&)>& is_local, Time now);
  // Packets from the address and port that `reply` goes to keep arriving outside the tunnel.
  void yield_port(const FlowKey& reply, Time now);
  // The host drops what Output::deliver() gives it of these, so they had better come directly.
  void give_up_delivering(const std::set<FlowKey>& flows, Time now);

  // A captured packet. Its framing does not name the device.
  void handle_packet(const UdpPacket& packet, const Framing& framing, Time now);
  void handle_sighting(const Sighting& sighting, Time now);
  // A packet that has arrived at a device, and starts as the probes for catcher_id() do.
  void handle_probe(const UdpPacket& packet, const Framing& framing, Time now);
  void handle_datagram(Bytes datagram, Route route, uint8_t tos, Time now);

  // Call after each batch of input, which may share datagrams, and again at the time returned.
  Time poll(Time now);

  // Returns how long the peers' datagrams may still be on their way.
  Duration say_goodbye(Time now);
  void end_flows(Time now);

  Captured captured() const;
  // The name that captured() lists for this reply, or null.
  const std::string* capturing_peer(const FlowKey& reply) const;
  EngineStatus status(bool with_flows, Time now) const;
  const Policy& policy() const { return context_.policy; }
  const LocalLinks& links() const { return context_.links; }
  uint32_t catcher_id() const { return context_.catcher_id; }
  size_t peers_up() const { return context_.peers_up; }
  // Null if there is no such peer.
  const Peer* find_peer(std::string_view name) const;

 private:
  struct Slot {
    std::unique_ptr<Peer> peer;
    uint32_t index = 0;
    bool touched = false;
  };

  uint32_t add_peer(const PeerPolicy& policy);
  void rebuild_lookups(const std::vector<std::optional<uint32_t>>& ids);
  Peer& touch(uint32_t id);
  bool send_tethered(const UdpPacket& packet, const Framing& framing, Time now);
  bool handle_initiation(Bytes datagram, const Route& route, Time now);
  bool handle_response(Peer& peer, uint32_t index, Bytes datagram, const Route& route, Time now);
  bool may_compute(bool from_known_address, Time now);
  void note_key_mismatch(const Route& route, const std::optional<PublicKey>& key, Time now);

  Context context_;
  DeviceStates devices_;
  wire::HandshakeMac mac_;
  Gatekeeper gatekeeper_;
  std::vector<Slot> slots_;
  std::vector<uint32_t> touched_;
  DeadlineQueue timers_;

  std::map<std::string, uint32_t, std::less<>> by_name_;
  std::map<PublicKey, uint32_t> by_key_;
  tsl::robin_map<uint32_t, uint32_t> by_index_;
  std::set<Address> known_addresses_;
  Throttle known_address_updates_{1s};

  uint64_t datagrams_rejected_ = 0;
  uint64_t handshakes_throttled_ = 0;
  std::optional<KeyMismatch> key_mismatch_;
  Throttle stranger_warnings_{60s};
};

}  // namespace fectun
