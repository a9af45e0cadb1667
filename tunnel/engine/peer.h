// One peer: its state, its keys, and the frames that come from it.
#pragma once

#include "tunnel/engine/receive/receiver.h"
#include "tunnel/engine/send/sender.h"
#include "tunnel/engine/session/handshaker.h"

namespace fectun {

class Peer {
 public:
  // `id` is the engine's handle for it; `index` is the one that datagrams carry.
  Peer(Context& context, PeerPolicy policy, uint32_t id, uint32_t index, uint32_t first_number);

  void send(const UdpPacket& packet, const NatTable::Mapping* mapping, Time now);
  // Returns whether the datagram was authentic and fresh.
  bool on_transport(uint32_t index, Bytes datagram, const Route& route, uint8_t tos, Time now);
  Handshaker& handshaker() { return handshaker_; }

  // Runs what is due, sends what has gathered, and returns when to call again.
  Time poll(Time now);

  void apply_policy(const PeerPolicy& policy, bool own_key_changed, Time now);
  void set_addresses(std::vector<Endpoint> addresses) { addresses_ = std::move(addresses); }
  // Our addresses or routes have changed. `is_local` says whether an address is still ours.
  void on_network_change(const std::function<bool(const Address&)>& is_local, Time now);
  // Tells the peer to use the direct path. What it has already sent is still delivered.
  void say_goodbye(Time now);
  void end_flows(Time now);

  const PeerPolicy& policy() const { return policy_; }
  uint32_t id() const { return context_.id; }
  bool is_up() const { return state_ == PeerState::kUp; }
  bool heard_lately(Time now) const { return link_.liveness().heard_lately(now); }
  bool is_leaving() const { return leaving_; }
  const Route& route() const { return link_.route(); }
  const std::vector<Endpoint>& addresses() const { return addresses_; }
  Duration round_trip() const { return link_.ledger().round_trip().mean(); }
  const PeerCounters& counters() const { return counters_; }
  // The code of the outbound flow with the lowest id.
  fec::Code first_code() const;
  PeerStatus status(bool with_flows) const;

 private:
  Urgency handle_frames(Reader& frames, int64_t number, const Arrival& arrival);
  void on_restart(const wire::Greeting& greeting, Time now);
  void go_up(Time now);
  void go_down(std::string_view reason, Time now);
  Time next_ping() const;
  Time next_handshake() const;
  Route handshake_route();
  Time gives_up_calling() const;
  bool follows() const;

  PeerPolicy policy_;
  PeerCounters counters_;
  Sessions sessions_;
  Link link_;
  PeerContext context_;
  Handshaker handshaker_;
  Sender sender_;
  Receiver receiver_;

  PeerState state_ = PeerState::kConnecting;
  Time down_since_ = kLongAgo;
  bool leaving_ = false;
  bool wants_new_keys_ = false;
  std::optional<uint64_t> remote_instance_;
  std::vector<Endpoint> addresses_;  // what the policy's endpoint resolves to
  size_t address_turn_ = 0;
  Throttle move_notices_{5s};
};

}  // namespace fectun
