// One peer: its state, its keys, and the frames that come from it.
#pragma once

#include "tunnel/engine/proof/prover.h"
#include "tunnel/engine/receive/receiver.h"
#include "tunnel/engine/send/sender.h"
#include "tunnel/engine/session/backoff.h"
#include "tunnel/engine/session/dialer.h"
#include "tunnel/engine/session/duplicate_key_check.h"
#include "tunnel/engine/session/handshaker.h"
#include "tunnel/engine/session/redial.h"

namespace fectun {

class Peer {
 public:
  // `id` is the engine's handle for it; `index` is the one that datagrams carry.
  Peer(Context& context, PeerPolicy policy, uint32_t id, uint32_t index, uint32_t first_number);

  Prover& prover() { return prover_; }
  void on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing, Time now);
  // Returns whether the datagram was authentic and fresh.
  bool on_transport(wire::Preamble preamble, Bytes datagram, const Route& route, uint8_t tos,
                    Time now);
  // Signs that its daemon is dead. See Paths.
  void on_refusal(const Endpoint& remote, wire::Preamble preamble, uint32_t number, Time now);
  void on_direct_packet(Time now) { paths_.on_direct_packet(now); }
  Handshaker& handshaker() { return handshaker_; }

  // Runs what is due, sends what has gathered, and returns when to call again.
  Time poll(Time now);

  void apply_policy(const PeerPolicy& policy, bool own_key_changed, Time now);
  void set_addresses(const HostPort& endpoint, std::vector<Endpoint> addresses);
  bool knows(const HostPort& endpoint) const { return dialer_.knows(endpoint); }
  void on_links_change(Time now);
  // Our addresses or routes have changed. `is_local` says whether an address is still ours.
  void on_network_change(const std::function<bool(const Address&)>& is_local, Time now);
  // Tells the peer to use the direct path. What it has already sent is still delivered.
  void say_goodbye(Time now);
  void end_flows(Time now);

  const PeerPolicy& policy() const { return policy_; }
  uint32_t id() const { return context_.id; }
  bool is_up() const { return state_ == PeerState::kUp; }
  bool is_leaving() const { return leaving_; }
  bool has_remote(const Endpoint& remote) const { return paths_.has_remote(remote); }
  const Route& route() const { return paths_.active().route(); }
  const std::vector<Endpoint>& addresses() const { return dialer_.addresses(); }
  Duration round_trip() const { return paths_.active().round_trip(); }
  const PeerCounters& counters() const { return counters_; }
  // The code of the outbound flow with the lowest id.
  fec::Code first_code() const;
  // That the first inbound flow is given.
  Duration first_delay() const;
  // Without its flows.
  PeerStatus status() const;
  // Adds a few flows, from this id on. Returns the id to go on from, unless these were the last.
  std::optional<wire::FlowId> list_flows(wire::FlowId first, PeerStatus& status, Time now) const;

 private:
  Urgency handle_frames(Reader& frames, int64_t number, const Arrival& arrival);
  void follow(Path& path, const Route& route, Paths::Trust trust, Time now);
  bool yields_to_newcomer(const Endpoint& from, Time now);
  void on_tally(const wire::TallyFrame& tally, Time now);
  void list_addresses();
  void update_leads();
  void on_restart(const wire::Greeting& greeting, Time now);
  void go_up(Time now);
  void go_down(std::string_view reason, Time now);
  Time next_handshake(Time now) const;
  bool is_urgent(Time when) const { return is_up() || paths_.is_wanted(when); }
  void shake_hands(Time now);
  Time gives_up_dialling() const;
  bool follows() const;
  bool is_at_endpoint() const;
  bool redials(Time now) const;

  PeerPolicy policy_;
  PeerCounters counters_;
  Keyring keyring_;
  Paths paths_;
  PeerContext context_;
  Handshaker handshaker_;
  Dialer dialer_;
  Backoff backoff_;
  HarmJudge judge_;
  Sender sender_;
  Prover prover_;
  ProbeResponder responder_;
  Receiver receiver_;

  PeerState state_ = PeerState::kConnecting;
  Time down_since_ = kLongAgo;
  bool leaving_ = false;
  bool wants_new_keys_ = false;
  bool seeks_newcomer_ = false;  // by the handshake that is under way
  std::optional<wire::Greeting> remote_;
  DuplicateKeyCheck duplicate_key_;
  Redial redial_;
  std::optional<Duplicate> duplicate_;
  Throttle duplicate_warnings_{10min};
  Throttle handovers_{10s};
  std::vector<Watchlist::Lead> leads_;
  Throttle move_notices_{5s};
};

// With all of its flows, however many.
PeerStatus whole_status(const Peer& peer, Time now);

}  // namespace fectun
