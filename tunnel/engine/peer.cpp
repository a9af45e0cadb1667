#include "tunnel/engine/peer.h"

namespace fectun {
namespace {

constexpr int kGoodbyes = 3;

template <typename... Handlers>
struct Overloaded : Handlers... {
  using Handlers::operator()...;
};
template <typename... Handlers>
Overloaded(Handlers...) -> Overloaded<Handlers...>;

}  // namespace

Peer::Peer(Context& context, PeerPolicy policy, uint32_t id, uint32_t index, uint32_t first_number)
    : policy_(std::move(policy)),
      keyring_(index),
      paths_(context, policy_, keyring_, counters_, first_number),
      context_{context, id, policy_, paths_, counters_},
      handshaker_(context, policy_, keyring_, paths_),
      sender_(context_),
      prover_(context_, sender_, judge_),
      responder_(context_, judge_, prover_),
      receiver_(context_, responder_) {}

void Peer::on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing, Time now) {
  if (!leaving_) responder_.on_probe(token, packet, framing, now);
}

bool Peer::on_transport(wire::Preamble preamble, Bytes datagram, const Route& route, uint8_t tos,
                        Time now) {
  const SessionKeys* session = keyring_.find(preamble.receiver);
  Reader header(datagram.subspan(wire::kPreambleSize));
  const uint32_t wire_number = header.u32();
  if (session == nullptr || !header.ok()) return false;
  const bool restarted = !remote_ || session->remote.instance != remote_->instance;
  const PathId id = Paths::id_of(preamble.path);
  if (preamble.path == kOpenedByPeer || (!restarted && paths_.is_replay(id, wire_number)))
    return false;
  std::array<uint8_t, wire::kMaxDatagramSize> buffer;
  const std::optional<Bytes> plaintext =
      noise::open(session->keys.receive, wire::nonce_of(preamble.path, wire_number),
                  datagram.first(wire::kTransportHeaderSize), header.rest(), buffer);
  if (!plaintext || plaintext->size() < wire::kStampSize) return false;

  if (restarted && !yields_to_newcomer(route.remote, now)) return true;
  if (restarted) on_restart(session->remote, now);
  Path* path = paths_.admit(id, wire_number, now);
  if (path == nullptr) return true;
  const std::optional<int64_t> number = path->acks().check(wire_number);
  if (!number) return false;

  const bool we_dialled = session == keyring_.answered();
  // Only one who receives there can confirm the handshake that we answered.
  const Response* response = keyring_.response_with(*session);
  const bool shook_hands = response != nullptr && response->to == route.remote;
  const bool confirmed = keyring_.on_authentic(*session, follows(), now);
  if (*number > path->acks().newest()) {
    Paths::Trust trust = confirmed && we_dialled ? Paths::Trust::kWeDialled : Paths::Trust::kNone;
    if (shook_hands) trust = Paths::Trust::kShookHands;
    follow(*path, route, trust, now);
  }
  Reader frames(*plaintext);
  const Arrival arrival{frames.u16(), static_cast<uint8_t>(tos & kEcnMask), now, *path};
  path->on_arrival(route, datagram.size(), arrival.stamp, now);
  if (state_ == PeerState::kDown) {
    down_since_ = now;  // it is worth calling again
    backoff_.start_over();
  }
  if (confirmed) {
    ++counters_.handshakes;
    wants_new_keys_ = false;
    if (we_dialled) redial_.on_handshake();
    handshaker_.cancel();
    remote_ = keyring_.current()->remote;
    path->go_up(now);
    go_up(now);
    if (is_up()) prover_.set_responder(remote_->responder, now);
  }

  const Urgency urgency = handle_frames(frames, *number, arrival);
  const bool shows_hole = *number > path->acks().newest() + 1;
  path->on_received(*number, urgency, tos, now);
  if (shows_hole && urgency == Urgency::kPrompt) paths_.report_hole(*path, now);
  // This confirms the keys to the other end too, and measures the round trip.
  if (confirmed) path->ping_soon(now);
  return true;
}

void Peer::on_refusal(const Endpoint& remote, wire::Preamble preamble, uint32_t number, Time now) {
  const SessionKeys* session = keyring_.current();
  if (session != nullptr && session->remote.index == preamble.receiver)
    paths_.on_refusal(remote, preamble.path, number, now);
}

void Peer::follow(Path& path, const Route& route, Paths::Trust trust, Time now) {
  if (path.is_up() && route.remote != path.route().remote && move_notices_.allow(now))
    context_.log(Severity::kInfo, fmt::format("moved to {}", route.remote.text()));
  const bool was_at_endpoint = route.remote != path.route().remote && is_at_endpoint();
  if (!paths_.follow(path, route, trust, now)) return;
  if (was_at_endpoint && !is_at_endpoint()) redial_.on_leaving(now);
  update_leads();
}

Urgency Peer::handle_frames(Reader& frames, int64_t number, const Arrival& arrival) {
  const Time now = arrival.now;
  Path& path = arrival.path;
  Urgency urgency = Urgency::kNone;
  bool acked = false;
  bool side_acked = false;
  bool challenged = false;
  bool echoed = false;
  const auto wants = [&](Urgency wanted) { urgency = std::max(urgency, wanted); };
  const Overloaded handle{
      [&](const wire::DataFrame& frame) {
        // Nothing more is done for a packet that has been copied to a backup.
        const bool prompt = frame.resendable && (!frame.copy || receiver_.is_usual(path));
        wants(prompt ? Urgency::kPrompt : Urgency::kLazy);
        receiver_.on_data(frame, arrival);
      },
      [&](const wire::ParityFrame& frame) {
        wants(Urgency::kLazy);
        receiver_.on_parity(frame, now);
      },
      [&](const wire::SpanFrame& frame) {
        wants(Urgency::kLazy);
        receiver_.on_parity(frame, now);
      },
      [&](const wire::AckFrame& frame) {
        if (std::exchange(acked, true)) return;
        sender_.on_acks();
        if (path.on_ack(frame, number, now)) go_up(now);
      },
      [&](const wire::OpenFrame& frame) { receiver_.on_open(frame, now); },
      [&](const wire::ReportFrame& frame) { sender_.on_report(frame, now); },
      [&](const wire::UnknownFlowFrame& frame) { sender_.on_unknown_flow(frame.flow); },
      [&](wire::PingFrame) { wants(Urgency::kAtOnce); },
      [&](wire::GoodbyeFrame) {
        go_down("it said goodbye", now);
        keyring_.clear();
      },
      [&](wire::EcnTestFrame) {
        path.send_control(wire::EcnEchoFrame{arrival.ecn}, wire::kMaxSignalSize, now);
      },
      [&](wire::EcnEchoFrame frame) { path.ecn().on_test_arrived(frame.bits, now); },
      [&](const wire::TunnelProbeFrame& frame) { responder_.on_tunnel_probe(frame, now); },
      [&](const wire::AnswerFrame& frame) { prover_.on_answer(frame, now); },
      [&](const wire::TallyFrame& frame) { on_tally(frame, now); },
      [&](const wire::LinkFrame& frame) { paths_.on_link(path, frame); },
      [&](wire::ChallengeFrame frame) {
        if (std::exchange(challenged, true)) return;
        path.send_control(wire::ChallengeEchoFrame{frame.token}, wire::kChallengeSize, now);
      },
      [&](wire::ChallengeEchoFrame frame) {
        if (!std::exchange(echoed, true)) path.on_challenge_echo(frame.token, now);
      },
      [&](const wire::SideAckFrame& frame) {
        if (std::exchange(side_acked, true)) return;
        sender_.on_acks();
        paths_.on_side_ack(frame, now);
      },
      [](wire::SkippedFrame) {},
  };
  while (!frames.empty()) {
    const wire::Frame frame = wire::read_frame(frames);
    if (frames.ok()) std::visit(handle, frame);
  }
  if (!frames.ok()) ++counters_.malformed_frames;
  return urgency;
}

void Peer::on_tally(const wire::TallyFrame& tally, Time now) {
  const bool held = judge_.holds_direct(now);
  judge_.on_tally(tally, now);
  for (Path* path : paths_.open()) path->guard().set_ceiling(judge_.ceiling(now));
  if (!held && judge_.holds_direct(now)) {
    context_.log(
        Severity::kWarning,
        "the tunnel loses more than the direct path, so its calls go directly for a while");
  }
}

void Peer::set_addresses(const HostPort& endpoint, std::vector<Endpoint> addresses) {
  dialer_.set_addresses(endpoint, std::move(addresses));
  list_addresses();
}

void Peer::list_addresses() {
  const std::vector<Endpoint> before = addresses();
  paths_.set_destinations(dialer_.list(policy_.endpoints));
  if (addresses() != before) backoff_.start_over();
  update_leads();
}

void Peer::update_leads() {
  std::vector<Watchlist::Lead> leads;
  const auto add = [&](const Endpoint& endpoint) {
    if (endpoint.address.is_remote_unicast())
      leads.push_back(context_.engine.watchlist.add_lead(endpoint.address, id()));
  };
  for (const Path* path : paths_.open()) add(path->route().remote);
  std::ranges::for_each(addresses(), add);
  leads_ = std::move(leads);
}

void Peer::on_restart(const wire::Greeting& greeting, Time now) {
  remote_ = greeting;
  prover_.on_restart(now);
  responder_.clear();
  judge_ = {};
  for (Path* path : paths_.open()) path->guard().set_ceiling(kUnlimited);
  paths_.on_restart(greeting, now);
  receiver_.end_flows(now);
  sender_.stop_resending();
  sender_.reopen_flows();
}

void Peer::go_up(Time now) {
  if (is_up() || leaving_ || keyring_.current() == nullptr || !paths_.any_up()) return;
  state_ = PeerState::kUp;
  ++context_.engine.peers_up;
  handshaker_.cancel();
  handshaker_.forget_other_version();
  dialer_.on_answered();
  backoff_.start_over();
  paths_.review(now);
  sender_.reopen_flows();
  context_.log(Severity::kNotice, fmt::format("up, at {}", route().remote.text()));
  prover_.set_responder(remote_->responder, now);
}

void Peer::go_down(std::string_view reason, Time now) {
  if (!is_up()) return;
  state_ = PeerState::kDown;
  --context_.engine.peers_up;
  paths_.go_down(now);
  down_since_ = now;
  sender_.stop_resending();
  const bool drops = policy_.when_down == WhenDown::kDrop;
  context_.log(leaving_ ? Severity::kNotice : Severity::kWarning,
               fmt::format("down ({}); its traffic {}", reason,
                           drops ? "is dropped" : "takes the direct path"));
  prover_.set_responder(std::nullopt, now);
}

Time Peer::poll(Time now) {
  keyring_.expire(paths_.sealed(), now);
  if (keyring_.current() == nullptr) go_down("no valid keys", now);
  paths_.review(now);
  if (!paths_.any_up())
    go_down(paths_.active().liveness().seems_dead() ? "its daemon has stopped" : "no answer", now);
  if (seeks_newcomer_ && now < paths_.suspects_newcomer_at()) {
    seeks_newcomer_ = false;
    handshaker_.cancel();
  }
  sender_.run_timers(now);
  receiver_.run_timers(now);
  prover_.run_timers(now);
  responder_.run_timers(now);
  const Time paths_due = paths_.flush(!leaving_ && keyring_.current() != nullptr, now);
  if (now >= next_handshake(now)) shake_hands(now);
  return std::min({paths_due, sender_.next_deadline(), receiver_.next_deadline(),
                   prover_.next_deadline(), responder_.next_deadline(), next_handshake(now)});
}

void Peer::apply_policy(const PeerPolicy& policy, bool own_key_changed, Time now) {
  const SessionKeys* session = keyring_.current();
  if (session != nullptr && !policy.has_key(session->remote_key)) {
    say_goodbye(now);
    leaving_ = false;
    keyring_.clear();
  }
  if (own_key_changed || policy.public_keys != policy_.public_keys) {
    handshaker_.cancel();
    backoff_.start_over();
  }
  wants_new_keys_ = wants_new_keys_ || own_key_changed;
  policy_ = policy;
  for (const HostPort& endpoint : policy.endpoints) {
    if (const std::optional<Address> address = Address::parse(endpoint.host))
      dialer_.set_addresses(endpoint, {{*address, endpoint.port}});
  }
  list_addresses();
  keyring_.drop_revoked(policy_);
  on_links_change(now);
  prover_.apply_policy(now);
  sender_.apply_policy(now);
  receiver_.apply_policy(now);
}

void Peer::on_network_change(const std::function<bool(const Address&)>& is_local, Time now) {
  if (keyring_.current() != nullptr) paths_.on_network_change(is_local, now);
}

void Peer::on_links_change(Time now) {
  paths_.on_links_change(now);
  prover_.on_links_change();
}

void Peer::say_goodbye(Time now) {
  leaving_ = true;
  handshaker_.cancel();
  for (Path* path : paths_.open()) {
    for (int i = 0; i < kGoodbyes && keyring_.current() != nullptr; ++i) {
      path->flush(now);
      path->send_control(wire::GoodbyeFrame{}, wire::kMaxSignalSize, now);
    }
    path->flush(now);
  }
  go_down("we said goodbye", now);
}

void Peer::end_flows(Time now) {
  receiver_.end_flows(now);
  responder_.clear();
  prover_.end_flows(now);
  sender_.end_flows();
}

}  // namespace fectun
