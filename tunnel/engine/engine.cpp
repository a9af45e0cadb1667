#include "tunnel/engine/engine.h"

namespace fectun {

Engine::Engine(Output& output, DeviceOutput& devices, RandomSource random, const Policy& policy,
               const KeyPair& identity, Time now)
    : context_{output, devices, std::move(random), {}}, mac_(identity.public_key) {
  adopt(std::make_shared<Roster>(policy, identity), now);
  peers_.finish_adopting(now);
}

void Engine::adopt(std::shared_ptr<const Roster> roster, Time now) {
  peers_.finish_adopting(now);
  context_.roster = std::move(roster);
  context_.links.update(policy().links, devices_);
  mac_ = wire::HandshakeMac(context_.identity().public_key);
  peers_.on_new_roster(now);
}

void Engine::set_addresses(std::string_view peer, const HostPort& endpoint,
                           std::vector<Endpoint> addresses, Time now) {
  if (const std::optional<uint32_t> id = roster()->named(peer))
    peers_.touch(*id, now).set_addresses(endpoint, std::move(addresses));
}

void Engine::set_devices(DeviceStates devices, Time now) {
  devices_ = std::move(devices);
  context_.links.update(policy().links, devices_);
  context_.migrations.on_links_change(now);
  peers_.on_links_change(now);
}

void Engine::handle_packet(const UdpPacket& packet, const Framing& framing, Time now) {
  if (!context_.migrations.empty() && send_tethered(packet, framing, now)) return;
  context_.watchlist.forget_released(now);
  Watchlist::Holding* holding = context_.watchlist.find(packet.key);
  if (holding != nullptr) {
    context_.outbound_prefetch.note(*holding);
    holding->follow(framing);
    if (holding->released == kNever)
      return peers_.touch(holding->peer, now).prover().send(packet, framing, now);
  }
  context_.bypass(packet);
}

bool Engine::send_tethered(const UdpPacket& packet, const Framing& framing, Time now) {
  const FlowKey* proven = context_.migrations.trace({packet.key}, now);
  if (proven == nullptr) return false;
  UdpPacket original = packet;
  original.key = *proven;
  // Its probes must keep the link header of the link that proved it.
  Watchlist::Holding& holding = *context_.watchlist.find(original.key);
  Framing at_home = framing;
  if (original.key != packet.key || !holding.framing.has_sender_of(framing))
    at_home.hardware = holding.framing.hardware;
  holding.follow(at_home);
  peers_.touch(holding.peer, now).prover().send(original, at_home, now);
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
                                : context_.migrations.trace({key, sighting.framing.device}, now);
    if (proven != nullptr) {
      const FlowKey flow = *proven;  // news may end the tether that holds it
      return peers_.touch(context_.watchlist.find(flow)->peer, now)
          .prover()
          .on_moved(flow, sighting.framing, now);
    }
  }
  if (sighting.place == Sighting::Place::kMoved) return;
  const Watchlist::Holding* holding = context_.watchlist.find(key);
  const std::optional<uint32_t> id = holding != nullptr && holding->released == kNever
                                         ? holding->peer
                                         : context_.roster->owner_of(key.destination.address);
  for (const uint32_t each : id ? std::vector{*id} : context_.watchlist.likely_peers(key))
    peers_.touch(each, now).prover().on_sighting(sighting, now);
}

void Engine::handle_probe(const UdpPacket& packet, const Framing& framing, Time now) {
  const std::optional<wire::Probe> probe = wire::decode_probe(packet.payload);
  if (!probe || probe->responder.daemon != context_.responder_id) return;
  if (const std::optional<uint32_t> sender = peers_.with_index(probe->responder.peer))
    peers_.touch(*sender, now).on_probe(probe->token, packet, framing, now);
}

void Engine::handle_datagram(Bytes datagram, Route route, uint8_t tos, Time now) {
  if (context_.links.with_device(route.device) == wire::kUnlisted) route.device = 0;
  Reader in(datagram);
  const wire::Preamble preamble = wire::read_preamble(in);
  const auto [type, index, path] = preamble;
  const std::optional<uint32_t> receiver = peers_.with_index(index >> Keyring::kTagBits);
  bool accepted = false;
  if (in.ok() && datagram.size() <= wire::kMaxDatagramSize) {
    if (type == wire::MessageType::kInitiation) {
      accepted = index == 0 && handle_initiation(datagram, route, now);
    } else if (type == wire::MessageType::kResponse) {
      accepted = handle_response(index, datagram, route, now);
    } else if (receiver && type == wire::MessageType::kTransport) {
      accepted = peers_.touch(*receiver, now).on_transport(preamble, datagram, route, tos, now);
    }
  }
  if (!accepted) ++datagrams_rejected_;
}

void Engine::handle_refusal(const Endpoint& remote, Bytes datagram, Time now) {
  Reader in(datagram);
  const wire::Preamble preamble = wire::read_preamble(in);
  const uint32_t number = in.u32();
  if (!in.ok()) return;
  for (const uint32_t id : context_.watchlist.peers_at(remote.address)) {
    if (peers_.find(id)->has_remote(remote))
      peers_.touch(id, now).on_refusal(remote, preamble, number, now);
  }
}

void Engine::handle_direct_packet(const FlowKey& flow, Time now) {
  const Watchlist::Holding* holding = context_.watchlist.find(flow.reversed());
  if (holding != nullptr && holding->released == kNever)
    peers_.touch(holding->peer, now).on_direct_packet(now);
}

Time Engine::poll(Time now) {
  if (!admitted_.empty()) compute_next(now);
  const Time next = peers_.poll(now);
  return admitted_.empty() ? next : now;
}

Duration Engine::say_goodbye(Time now) {
  Duration longest{};
  peers_.touch_all(now, [&](Peer& peer) {
    if (peer.is_up()) longest = std::max(longest, peer.round_trip() + 20ms);
    peer.say_goodbye(now);
  });
  return longest;
}

void Engine::end_flows(Time now) {
  peers_.touch_all(now, [&](Peer& peer) { peer.end_flows(now); });
}

EngineStatus Engine::status(Time now) const {
  return {now,
          context_.identity().public_key,
          datagrams_rejected_,
          handshakes_throttled_,
          key_mismatch_,
          {}};
}

const Peer* Engine::find_peer(std::string_view name, Time now) {
  const std::optional<uint32_t> id = roster()->named(name);
  return id ? &peers_.inform(*id, now) : nullptr;
}

}  // namespace fectun
