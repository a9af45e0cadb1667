#include "tunnel/engine/relayed/relayed_table.h"

#include "tunnel/engine/flows/outbound_flow.h"

namespace fectun {
namespace {

// These count from a flow's last packet. The first is for a call on mute or on hold.
constexpr Duration kRelayedLifetime = 15min;
// A phone may register only once an hour.
constexpr Duration kRegistrationLifetime = 65min;
constexpr size_t kMostPlaces = 2 * kMaxLinks;
constexpr size_t kLookedAtForIdle = 16;

}  // namespace

RelayedSocket* RelayedTable::find_socket(const Endpoint& inside) {
  const auto found = sockets_.find(inside);
  return found == sockets_.end() ? nullptr : &found->second;
}

RelayedSocket* RelayedTable::find_socket(wire::SocketId id, uint32_t relay) {
  const auto found = by_id_.find(id);
  return found != by_id_.end() && found->second->relay == relay ? found->second : nullptr;
}

RelayedFlow* RelayedTable::find_named(const FlowKey& name) {
  const RelayedSocket* socket = find_socket(name.source);
  if (socket == nullptr) return nullptr;
  const auto found = socket->flows.find(name.destination);
  return found == socket->flows.end() ? nullptr : found->second;
}

RelayedFlow* RelayedTable::idle_flow() {
  RelayedFlow* idlest = nullptr;
  for (size_t looked = 0; looked < kLookedAtForIdle; ++looked) {
    RelayedFlow* flow = flows_[turn_++ % flows_.size()].get();
    if (flow != nullptr && (idlest == nullptr || end_of(*flow) < end_of(*idlest))) idlest = flow;
  }
  return idlest;
}

RelayedSocket& RelayedTable::add_socket(const Endpoint& inside, bool is_own) {
  return sockets_.emplace(inside, RelayedSocket{inside, is_own}).first->second;
}

void RelayedTable::give_relay(RelayedSocket& socket, uint32_t relay, uint16_t port,
                              wire::SocketId id) {
  while (id == 0 || by_id_.contains(id))
    id = wire::socket_id(static_cast<uint16_t>(random_number(random_)), port);
  socket.id = id;
  socket.relay = relay;
  by_id_[id] = &socket;
}

void RelayedTable::take_relay_away(RelayedSocket& socket) {
  if (!std::exchange(socket.relay, std::nullopt)) return;
  by_id_.erase(socket.id);
  if (socket.is_answered) output_.remember_socket(socket.id, std::nullopt);
}

RelayedFlow& RelayedTable::add(RelayedSocket& socket, const FlowKey& key, const Framing& framing,
                               Time now) {
  if (free_.empty()) {
    free_.push_back(static_cast<uint32_t>(flows_.size()));
    flows_.emplace_back();
  }
  const uint32_t index = free_.back();
  free_.pop_back();
  RelayedFlow& flow =
      *(flows_[index] = std::make_unique<RelayedFlow>(RelayedFlow{socket, index, key, framing}));
  flow.began = flow.last_active = now;
  flow.origin = socket.inside;
  socket.flows[key.destination] = &flow;
  by_destination_.emplace(key.destination, &flow);
  add_place(flow, key);
  schedule(flow);
  return flow;
}

void RelayedTable::erase(RelayedFlow& flow) {
  RelayedSocket& socket = flow.socket;
  release(flow, flow.cause);
  for (const FlowKey& place : flow.places) by_place_.erase(place);
  auto entry = by_destination_.lower_bound(flow.key.destination);
  while (entry->second != &flow) ++entry;
  by_destination_.erase(entry);
  sip_flows_.erase(&flow);
  socket.flows.erase(flow.key.destination);
  timers_.set(flow.index, kNever);
  flows_[free_.emplace_back(flow.index)].reset();
  if (!socket.flows.empty()) return;
  take_relay_away(socket);
  sockets_.erase(Endpoint{socket.inside});
}

void RelayedTable::take(RelayedFlow& flow) {
  flow.is_taken = true;
  for (const FlowKey& place : flow.places) set_taken(flow, place, true);
  if (flow.socket.is_own && capture_.links.has(flow.socket.inside.address))
    flow.source_hold = capture_.holds.hold(flow.socket.inside.address);
  schedule(flow);
}

void RelayedTable::release(RelayedFlow& flow, RelayCause cause) {
  if (!std::exchange(flow.is_taken, false)) return;
  const bool was_answered = flow.relaying.is_answered();
  flow.relaying.end();
  flow.cause = cause;
  flow.unanswered.reset();
  flow.source_hold.reset();
  for (const FlowKey& place : flow.places) set_taken(flow, place, false);
  if (was_answered) remember(flow.socket);
  schedule(flow);
}

void RelayedTable::set_taken(const RelayedFlow& flow, const FlowKey& place, bool taken) {
  capture_.devices.set_relayed({place, flow.socket.inside, flow.socket.is_own}, taken);
}

void RelayedTable::add_place(RelayedFlow& flow, const FlowKey& key) {
  // A NAT has passed these headers on from another flow.
  if (RelayedFlow* other = find(key)) erase_place(*other, key);
  if (flow.places.size() == kMostPlaces) erase_place(flow, FlowKey{flow.places[1]});
  flow.places.push_back(key);
  by_place_[key] = &flow;
  if (flow.is_taken) set_taken(flow, key, true);
  if (flow.relaying.is_answered()) remember(flow.socket);
}

void RelayedTable::erase_place(RelayedFlow& flow, const FlowKey& key) {
  if (flow.is_taken) set_taken(flow, key, false);
  by_place_.erase(key);
  std::erase(flow.places, key);
}

void RelayedTable::mark_sip(RelayedFlow& flow) {
  flow.is_sip = true;
  sip_flows_.insert(&flow);
}

void RelayedTable::on_relay_answer(RelayedFlow& flow, Time now) {
  const bool was_answered = flow.relaying.is_answered();
  flow.relaying.on_relay_answer(now);
  if (flow.is_direct()) return;
  flow.last_active = now;
  if (was_answered) return;
  flow.unanswered.reset();
  flow.socket.is_answered = true;
  remember(flow.socket);
}

void RelayedTable::remember(const RelayedSocket& socket) {
  // Its relay has just left the policy.
  const PeerPolicy* relay = socket.relay ? roster_->peer(*socket.relay) : nullptr;
  if (relay == nullptr) return;
  SavedSocket saved{relay->public_keys.front(), socket.inside, socket.is_own};
  for (const auto& [destination, flow] : socket.flows) {
    if (!flow->relaying.is_answered()) continue;
    for (const FlowKey& place : flow->places) saved.flows.push_back({place, flow->is_sip});
  }
  output_.remember_socket(socket.id, saved.flows.empty() ? std::nullopt : std::optional(saved));
}

void RelayedTable::transmit(const RelayedFlow& flow, wire::Marks marks, Bytes payload) const {
  const WriteOwner owner{WriteOwner::Kind::kBypass, 1,
                         flow.socket.relay.value_or(OutboundFlow::kNoPeer)};
  capture_.devices.transmit({flow.key, marks.tos, marks.ttl, payload}, flow.framing, owner);
}

Framing RelayedTable::arrival_of(const RelayedFlow& flow) const {
  Framing framing{flow.framing.device, flow.framing.hardware};
  // It comes from the gateway to which the flow goes.
  if (framing.hardware) std::ranges::rotate(*framing.hardware, framing.hardware->begin() + 6);
  const LocalLinks& links = capture_.links;
  if (const wire::LinkIndex link = links.with_device(framing.device); link != wire::kUnlisted)
    framing.device = links.device_for(link, flow.key.destination.address);
  return framing;
}

void RelayedTable::schedule(const RelayedFlow& flow, Time limit) {
  timers_.set(flow.index, std::min({limit, flow.relaying.next_deadline(), end_of(flow)}));
}

Time RelayedTable::end_of(const RelayedFlow& flow) {
  if (!flow.relaying.is_answered()) return flow.last_active + Candidate::kMemory;
  return flow.last_active + (flow.is_sip ? kRegistrationLifetime : kRelayedLifetime);
}

}  // namespace fectun
