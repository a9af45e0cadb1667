#include "tunnel/engine/engine.h"

namespace fectun {
namespace {

constexpr int kPeerIndexBits = 24 - Sessions::kTagBits;

bool is_captured(const Peer& peer) {
  return peer.ways() == Ways::kRouted &&
         (peer.is_up() || peer.policy().when_down == WhenDown::kDrop);
}

}  // namespace

Engine::Engine(Output& output, DeviceOutput& devices, RandomSource random, const Policy& policy,
               const KeyPair& identity, Time now)
    : context_{output, devices, std::move(random), {}, identity}, mac_(identity.public_key) {
  apply_policy(policy, identity, now);
}

void Engine::apply_policy(const Policy& policy, const KeyPair& identity, Time now) {
  const bool own_key_changed = identity.public_key != context_.identity.public_key;
  context_.policy = policy;
  context_.links.update(policy.links, devices_);
  context_.identity = identity;
  mac_ = wire::HandshakeMac(identity.public_key);

  // A key identifies a peer better than its name does, so keys claim first.
  std::vector<std::optional<uint32_t>> ids(policy.peers.size());
  std::set<uint32_t> kept;
  const auto claim = [&](size_t position, const auto& lookup, const auto& wanted) {
    const auto found = lookup.find(wanted);
    if (!ids[position] && found != lookup.end() && kept.insert(found->second).second)
      ids[position] = found->second;
  };
  for (size_t i = 0; i < ids.size(); ++i) {
    for (const PublicKey& key : policy.peers[i].public_keys) claim(i, by_key_, key);
  }
  for (size_t i = 0; i < ids.size(); ++i) claim(i, by_name_, policy.peers[i].name);

  for (const auto& [name, id] : by_name_) {
    if (kept.contains(id)) continue;
    slots_[id].peer->say_goodbye(now);
    slots_[id].peer->end_flows(now);
    by_index_.erase(slots_[id].index);
    slots_[id].peer.reset();
    timers_.set(id, kNever);
  }
  for (size_t i = 0; i < ids.size(); ++i) {
    if (!ids[i]) ids[i] = add_peer(policy.peers[i]);
  }
  rebuild_lookups(ids);
  for (size_t i = 0; i < ids.size(); ++i) {
    const PeerPolicy& wanted = policy.peers[i];
    Peer& peer = touch(*ids[i]);
    peer.apply_policy(wanted, own_key_changed, now);
    for (const HostPort& endpoint : wanted.endpoints) {
      if (const std::optional<Address> address = Address::parse(endpoint.host))
        peer.set_addresses(endpoint, {{*address, endpoint.port}});
    }
  }
  context_.output.capture_changed();
}

uint32_t Engine::add_peer(const PeerPolicy& policy) {
  const auto id = static_cast<uint32_t>(
      std::ranges::find_if(slots_, std::logical_not{}, &Slot::peer) - slots_.begin());
  if (id == slots_.size()) slots_.emplace_back();
  uint32_t index = 0;
  while (index == 0 || by_index_.contains(index))
    index = random_number(context_.random) % (1U << kPeerIndexBits);
  by_index_[index] = id;
  slots_[id].index = index;
  // Starting just short of the wrap puts it in every session's first minutes, not in its 500th day.
  const auto first_number = static_cast<uint32_t>(-1 - random_number(context_.random) % 4096);
  slots_[id].peer = std::make_unique<Peer>(context_, policy, id, index, first_number);
  return id;
}

// `ids` has the id of each of the policy's peers.
void Engine::rebuild_lookups(const std::vector<std::optional<uint32_t>>& ids) {
  by_name_.clear();
  by_key_.clear();
  std::vector<Owners::Entry> networks;
  for (size_t i = 0; i < ids.size(); ++i) {
    const PeerPolicy& policy = context_.policy.peers[i];
    by_name_[policy.name] = *ids[i];
    for (const PublicKey& key : policy.public_keys) by_key_[key] = *ids[i];
    for (const Network& network : policy.networks) networks.emplace_back(network, *ids[i]);
  }
  context_.owners = Owners(std::move(networks));
}

void Engine::set_addresses(std::string_view peer, const HostPort& endpoint,
                           std::vector<Endpoint> addresses) {
  const auto found = by_name_.find(peer);
  if (found != by_name_.end()) touch(found->second).set_addresses(endpoint, std::move(addresses));
}

void Engine::set_devices(DeviceStates devices, Time now) {
  devices_ = std::move(devices);
  context_.links.update(context_.policy.links, devices_);
  context_.tethers.on_links_change(now);
  for (const auto& [name, id] : by_name_) touch(id).on_links_change(now);
}

void Engine::on_network_change(const std::function<bool(const Address&)>& is_local, Time now) {
  for (const auto& [name, id] : by_name_) touch(id).on_network_change(is_local, now);
}

void Engine::yield_port(const FlowKey& reply, Time now) {
  // If the peer is silent, they are its own: its daemon has died, and will want the port back.
  const NatTable::Mapping* mapping = context_.nat.find_reply(reply);
  if (mapping == nullptr || !slots_[mapping->peer].peer->heard_lately(now)) return;
  if (!context_.nat.move_aside(reply)) return;
  context_.output.log(
      Severity::kNotice,
      fmt::format(
          "a host without fectun is using {}, so a peer's flow from there moved to another port",
          reply.destination.text()));
}

void Engine::give_up_delivering(const std::set<FlowKey>& flows, Time now) {
  for (const auto& [name, id] : by_name_) touch(id).give_up_delivering(flows, now);
}

Peer& Engine::touch(uint32_t id) {
  if (!std::exchange(slots_[id].touched, true)) touched_.push_back(id);
  return *slots_[id].peer;
}

void Engine::handle_packet(const UdpPacket& packet, const Framing& framing, Time now) {
  if (!context_.tethers.empty() && send_tethered(packet, framing, now)) return;
  const NatTable::Mapping* mapping = context_.nat.find_reply(packet.key);
  context_.watchlist.forget_released(now);
  Watchlist::Holding* holding = context_.watchlist.find(packet.key);
  if (holding != nullptr) {
    holding->follow(framing);
    if (holding->released == kNever)
      return touch(holding->peer).prover().send(packet, framing, now);
  }
  const std::optional<uint32_t> id =
      mapping != nullptr ? mapping->peer : context_.owners.find(packet.key.destination.address);
  if (!id || slots_[*id].peer->ways() != Ways::kRouted) return context_.bypass(packet);
  touch(*id).send(packet, mapping, now);
}

bool Engine::send_tethered(const UdpPacket& packet, const Framing& framing, Time now) {
  const FlowKey* proven = context_.tethers.trace({packet.key}, now);
  if (proven == nullptr) return false;
  UdpPacket original = packet;
  original.key = *proven;
  // Its probes must keep the link header of the link that proved it.
  Watchlist::Holding& holding = *context_.watchlist.find(original.key);
  Framing at_home = framing;
  if (original.key != packet.key || !holding.framing.has_sender_of(framing))
    at_home.hardware = holding.framing.hardware;
  holding.follow(at_home);
  touch(holding.peer).prover().send(original, at_home, now);
  return true;
}

void Engine::handle_sighting(const Sighting& sighting, Time now) {
  const FlowKey& key = sighting.packet.key;
  if (wire::decode_probe(sighting.packet.payload)) return;
  if (context_.links.with_device(sighting.framing.device) != wire::kUnlisted) {
    // A link that has just appeared is about to be hooked.
    if (sighting.place == Sighting::Place::kElsewhere) return;
    const FlowKey* proven = sighting.place == Sighting::Place::kIpsec
                                ? nullptr
                                : context_.tethers.trace({key, sighting.framing.device}, now);
    if (proven != nullptr)
      return touch(context_.watchlist.find(*proven)->peer)
          .prover()
          .on_moved(*proven, sighting.framing, now);
  }
  if (sighting.place == Sighting::Place::kMoved) return;
  const Watchlist::Holding* holding = context_.watchlist.find(key);
  const std::optional<uint32_t> id = holding != nullptr && holding->released == kNever
                                         ? holding->peer
                                         : context_.owners.find(key.destination.address);
  for (const uint32_t each : id ? std::vector{*id} : context_.watchlist.likely_peers(key))
    touch(each).prover().on_sighting(sighting, now);
}

void Engine::handle_probe(const UdpPacket& packet, const Framing& framing, Time now) {
  const std::optional<wire::Probe> probe = wire::decode_probe(packet.payload);
  if (!probe || probe->catcher.daemon != context_.catcher_id) return;
  if (const auto sender = by_index_.find(probe->catcher.peer); sender != by_index_.end())
    touch(sender->second).on_probe(probe->token, packet, framing, now);
}

void Engine::handle_datagram(Bytes datagram, Route route, uint8_t tos, Time now) {
  if (context_.links.with_device(route.device) == wire::kUnlisted) route.device = 0;
  Reader in(datagram);
  const wire::Preamble preamble = wire::read_preamble(in);
  const auto [type, index, path] = preamble;
  const auto receiver = by_index_.find(index >> Sessions::kTagBits);
  bool accepted = false;
  if (in.ok() && datagram.size() <= wire::kMaxDatagramSize) {
    if (type == wire::MessageType::kInitiation) {
      accepted = index == 0 && handle_initiation(datagram, route, now);
    } else if (receiver != by_index_.end() && type == wire::MessageType::kResponse) {
      accepted = handle_response(touch(receiver->second), index, datagram, route, now);
    } else if (receiver != by_index_.end() && type == wire::MessageType::kTransport) {
      accepted = touch(receiver->second).on_transport(preamble, datagram, route, tos, now);
    }
  }
  if (!accepted) ++datagrams_rejected_;
}

bool Engine::handle_initiation(Bytes datagram, const Route& route, Time now) {
  const std::optional<Bytes> message = mac_.unwrap(datagram);
  if (!message) {
    note_key_mismatch(route, std::nullopt, now);
    return false;
  }
  PublicKey ephemeral;
  Reader(*message).copy_to(ephemeral);
  if (const PublicKey* sender = gatekeeper_.recall(ephemeral)) {
    if (const auto found = by_key_.find(*sender); found != by_key_.end()) {
      touch(found->second).handshaker().repeat_response(ephemeral, datagram.size(), route, now);
    }
    return true;
  }
  if (known_address_updates_.allow(now)) {
    known_addresses_.clear();
    for (const auto& [name, id] : by_name_) {
      known_addresses_.insert(slots_[id].peer->route().remote.address);
      for (const Endpoint& endpoint : slots_[id].peer->addresses())
        known_addresses_.insert(endpoint.address);
    }
  }
  if (!may_compute(known_addresses_.contains(route.remote.address), now)) return false;

  auto state = noise::Handshake::responder(wire::kPrologue, context_.identity);
  const auto payload = state.read_initiation(*message);
  const auto greeting = payload ? wire::decode_greeting(*payload) : std::nullopt;
  if (!greeting) return false;
  const auto found = by_key_.find(state.remote_key());
  if (found == by_key_.end()) {
    note_key_mismatch(route, state.remote_key(), now);
    return false;
  }
  if (slots_[found->second].peer->is_leaving()) return true;
  gatekeeper_.remember(ephemeral, state.remote_key());
  Initiation initiation{state, *greeting, ephemeral};
  touch(found->second).handshaker().respond(initiation, route, now);
  return true;
}

bool Engine::handle_response(Peer& peer, uint32_t index, Bytes datagram, const Route& route,
                             Time now) {
  if (!peer.handshaker().awaits_response(index)) return false;
  const std::optional<Bytes> message = mac_.unwrap(datagram);
  return message && may_compute(true, now) && peer.handshaker().on_response(*message, route, now);
}

bool Engine::may_compute(bool from_known_address, Time now) {
  if (gatekeeper_.may_compute(from_known_address, now)) return true;
  ++handshakes_throttled_;
  if (stranger_warnings_.allow(now)) {
    context_.output.log(Severity::kWarning,
                        "more handshakes are arriving than the limit allows; some are ignored");
  }
  return false;
}

void Engine::note_key_mismatch(const Route& route, const std::optional<PublicKey>& key, Time now) {
  key_mismatch_ = {route.remote, key, now};
  if (!stranger_warnings_.allow(now)) return;
  context_.output.log(
      Severity::kWarning,
      key ? fmt::format("ignored a handshake from {}: no peer has its key {}", route.remote.text(),
                        encode_key(*key))
          : fmt::format("ignored a handshake from {}: it is meant for another key than ours",
                        route.remote.text()));
}

Time Engine::poll(Time now) {
  while (const std::optional<uint32_t> id = timers_.due(now)) {
    timers_.set(*id, kNever);
    touch(*id);
  }
  for (const uint32_t id : touched_) {
    slots_[id].touched = false;
    if (slots_[id].peer) timers_.set(id, slots_[id].peer->poll(now));
  }
  touched_.clear();
  return timers_.next();
}

Duration Engine::say_goodbye(Time now) {
  Duration longest{};
  for (const auto& [name, id] : by_name_) {
    Peer& peer = touch(id);
    if (peer.is_up()) longest = std::max(longest, peer.round_trip() + 20ms);
    peer.say_goodbye(now);
  }
  return longest;
}

void Engine::end_flows(Time now) {
  for (const auto& [name, id] : by_name_) touch(id).end_flows(now);
}

Captured Engine::captured() const {
  Captured captured;
  for (const auto& [name, id] : by_name_) {
    if (is_captured(*slots_[id].peer)) captured.peers.insert(captured.peers.end(), name);
  }
  context_.nat.for_each([&](const NatTable::Mapping& mapping) {
    const Peer& peer = *slots_[mapping.peer].peer;
    if (is_captured(peer))
      captured.replies.emplace(mapping.presented.reversed(), peer.policy().name);
  });
  return captured;
}

const std::string* Engine::capturing_peer(const FlowKey& reply) const {
  const NatTable::Mapping* mapping = context_.nat.find_reply(reply);
  if (mapping == nullptr) return nullptr;
  const Peer& peer = *slots_[mapping->peer].peer;
  return is_captured(peer) ? &peer.policy().name : nullptr;
}

EngineStatus Engine::status(bool with_flows, Time now) const {
  EngineStatus status{
      now, context_.identity.public_key, datagrams_rejected_, handshakes_throttled_, key_mismatch_,
      {}};
  for (const PeerPolicy& peer : context_.policy.peers)
    status.peers.push_back(find_peer(peer.name)->status(with_flows, now));
  return status;
}

const Peer* Engine::find_peer(std::string_view name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? nullptr : slots_[found->second].peer.get();
}

}  // namespace fectun
