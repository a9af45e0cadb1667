// The whole protocol, with no I/O and no clock: packets and the time go in, and Output is called.
#pragma once

#include "tunnel/engine/peer_table.h"

namespace fectun {

class Engine {
 public:
  Engine(Output& output, DeviceOutput& devices, RandomSource random, const Policy& policy,
         const KeyPair& identity, Time now);

  // The roster must have been made from roster(). Peers that keep their ids keep their keyring
  // and flows. It holds at once, though idle peers learn of it over the next polls.
  void adopt(std::shared_ptr<const Roster> roster, Time now);
  bool has_adopted() const { return peers_.has_adopted(); }
  // How often a peer has had to apply a new policy.
  uint64_t policy_updates() const { return peers_.policy_updates(); }
  // Endpoints that are addresses need no such call.
  void set_addresses(std::string_view peer, const HostPort& endpoint,
                     std::vector<Endpoint> addresses, Time now);
  // Of the devices that the policy's links name.
  void set_devices(DeviceStates devices, Time now);
  void on_network_change(PeerTable::AddressTest is_local, Time now) {
    peers_.on_network_change(std::move(is_local), now);
  }

  // A captured packet. Its framing does not name the device.
  void handle_packet(const UdpPacket& packet, const Framing& framing, Time now);
  void handle_sighting(const Sighting& sighting, Time now);
  // A packet that has arrived at a device, and starts as the probes for responder_id() do.
  void handle_probe(const UdpPacket& packet, const Framing& framing, Time now);
  void handle_datagram(Bytes datagram, Route route, uint8_t tos, Time now);
  // ICMP's word that nothing listens at `remote`, with the start of the datagram that it quotes.
  void handle_refusal(const Endpoint& remote, Bytes datagram, Time now);
  // Some of the packets that arrive outside the tunnel, and whose reverse has been taken.
  void handle_direct_packet(const FlowKey& flow, Time now);

  // Call after each batch of input, which may share datagrams, and again at the time returned.
  // Its work is bounded: with more left to do, it returns `now`.
  Time poll(Time now);

  // Returns how long the peers' datagrams may still be on their way.
  Duration say_goodbye(Time now);
  void end_flows(Time now);

  // Without the peers.
  EngineStatus status(Time now) const;
  const std::shared_ptr<const Roster>& roster() const { return context_.roster; }
  const Policy& policy() const { return context_.policy(); }
  const LocalLinks& links() const { return context_.links; }
  uint32_t responder_id() const { return context_.responder_id; }
  size_t peers_up() const { return context_.peers_up; }
  // Null if there is no such peer.
  const Peer* find_peer(std::string_view name, Time now);

 private:
  // A handshake message that is worth its arithmetic.
  struct Admitted {
    std::vector<uint8_t> message;
    size_t size;     // of its datagram
    uint32_t index;  // 0 for an initiation
    Route route;
  };

  bool send_tethered(const UdpPacket& packet, const Framing& framing, Time now);
  bool handle_initiation(Bytes datagram, const Route& route, Time now);
  bool repeat_response(Bytes message, size_t size, const Route& route, Time now);
  bool handle_response(uint32_t index, Bytes datagram, const Route& route, Time now);
  Peer* awaiting_response(uint32_t index, Time now);
  void compute_next(Time now);
  bool answer_initiation(const Admitted& admitted, Time now);
  bool may_compute(bool from_known_address, Time now);
  void note_key_mismatch(const Route& route, const std::optional<PublicKey>& key, Time now);

  Context context_;
  DeviceStates devices_;
  wire::HandshakeMac mac_;
  Gatekeeper gatekeeper_;
  std::deque<Admitted> admitted_;  // one is computed in each poll
  PeerTable peers_{context_};

  uint64_t datagrams_rejected_ = 0;
  uint64_t handshakes_throttled_ = 0;
  std::optional<KeyMismatch> key_mismatch_;
  Throttle stranger_warnings_{60s};
};

}  // namespace fectun
