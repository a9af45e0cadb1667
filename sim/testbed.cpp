#include "sim/testbed.h"

#include <cmath>

namespace fectun::sim {

void Testbed::Host::start() {
  kill();
  device.on_transmit = [this](const UdpPacket& packet, uint32_t /*index*/) { bypass(packet); };
  device.on_deliver = [this](const UdpPacket& packet) { deliver(packet); };
  engine_ = std::make_unique<Engine>(static_cast<Output&>(*this), device,
                                     std::ref(testbed_->random_), policy, identity, clock());
  wants_poll_ = true;
}

void Testbed::Host::kill() {
  engine_.reset();
  device.clear();
}

void Testbed::Host::send(const UdpPacket& packet) {
  if (frozen) return;
  if (is_running() && (peer().ways() == Ways::kRouted || device.takes(packet.key)))
    return engine().handle_packet(packet, {}, clock());
  bypass(packet);
  if (is_running() && device.shows(packet.key, policy, clock()))
    engine().handle_sighting({packet, {Device::kIndex}}, clock());
}

void Testbed::Host::receive_directly(const Transit& transit) {
  const UdpPacket packet{transit.key, transit.tos, transit.ttl, transit.bytes};
  const std::optional<wire::Probe> probe = wire::decode_probe(packet.payload);
  if (probe && is_running() && probe->catcher.daemon == engine_->catcher_id()) {
    if (!frozen) engine().handle_probe(packet, {transit.device}, clock());
  } else if (on_receive) {
    on_receive(packet, true);
  }
}

Engine& Testbed::Host::engine() {
  wants_poll_ = true;
  return *engine_;
}

Time Testbed::Host::clock() const {
  const Time now = testbed_->now_;
  if (clock_drift == 0) return now + clock_offset;
  return now + clock_offset +
         Duration(std::llround(clock_drift * static_cast<double>(now.time_since_epoch().count())));
}

void Testbed::Host::poll() {
  if (!is_running() || frozen || (!wants_poll_ && clock() < deadline_)) return;
  wants_poll_ = false;
  deadline_ = engine_->poll(clock()) + timer_lateness;
}

void Testbed::Host::send_datagram(const Route& route, uint8_t tos, Bytes datagram) {
  testbed_->transmit(index_, false, {{endpoint, route.remote}, tos, 64, datagram});
}

void Testbed::Host::deliver(const UdpPacket& packet) {
  if (on_receive) on_receive(packet, false);
}

void Testbed::Host::bypass(const UdpPacket& packet) {
  testbed_->transmit(index_, true, packet);
}

void Testbed::Host::log(Severity severity, std::string_view line) {
  if (on_log) on_log(severity, line);
}

Testbed::Testbed(const PathOptions& forward, const PathOptions& reverse,
                 const Protection& protection, uint64_t seed)
    : random_(seeded_random(seed)), paths_{Path(forward, 2 * seed), Path(reverse, 2 * seed + 1)} {
  for (int index = 0; index < 2; ++index) {
    Host& each = hosts_[index];
    each.testbed_ = this;
    each.index_ = index;
    each.identity = generate_key_pair(random_);
    each.endpoint = {*Address::parse(index == 0 ? "192.0.2.1" : "198.51.100.1"), kDefaultPort};
    Rule& rule = each.policy.rules.emplace_back();
    rule.name = "all";
    rule.protection = protection;
  }
  for (int index = 0; index < 2; ++index) {
    const Host& other = hosts_[1 - index];
    PeerPolicy& peer = hosts_[index].policy.peers.emplace_back();
    peer.name = index == 0 ? "far" : "near";
    peer.public_keys = {other.identity.public_key};
    peer.networks = {Network{other.endpoint.address, 24}.masked()};
    if (index == 0) peer.endpoints = {{other.endpoint.address.text(), other.endpoint.port}};
  }
}

Testbed::~Testbed() {
  for (Host& each : hosts_) each.kill();
}

void Testbed::connect() {
  for (Host& each : hosts_) each.start();
  const auto connected = [](Host& each) { return each.peer().is_up() && each.status().round_trip; };
  for (const Time limit = now_ + 30s; !std::ranges::all_of(hosts_, connected); run_for(kSlot)) {
    if (now_ > limit) throw UserError("the two ends cannot complete a handshake over this path");
  }
}

void Testbed::run_until(Time time) {
  while (now_ < time) {
    for (Host& each : hosts_) each.poll();
    now_ = std::min(next_event(), time);
    while (!schedule_.empty() && schedule_.top().arrival <= now_) {
      const size_t slot = schedule_.top().slot;
      schedule_.pop();
      std::swap(arriving_, transits_[slot]);
      free_slots_.push_back(slot);
      arrive(arriving_);
    }
    // At `time` itself, the caller's packets come before the timers.
  }
}

Time Testbed::next_event() const {
  Time next = schedule_.empty() ? kNever : schedule_.top().arrival;
  for (const Host& each : hosts_) {
    if (!each.is_running() || each.frozen) continue;
    Duration wait = std::min<Duration>(each.deadline_ - each.clock(), 1h);
    if (each.clock_drift > 0)
      wait -= Duration(std::llround(each.clock_drift * static_cast<double>(wait.count())));
    next = std::min(next, now_ + std::max(wait, 1us));
  }
  return next;
}

void Testbed::transmit(int from, bool bypassed, const UdpPacket& packet) {
  leaving_.from = from;
  leaving_.bypassed = bypassed;
  leaving_.key = packet.key;
  leaving_.tos = packet.tos;
  leaving_.ttl = packet.ttl;
  leaving_.device = Device::kIndex;
  leaving_.bytes.assign(packet.payload.begin(), packet.payload.end());
  if (filter && !filter(leaving_)) return;
  const std::optional<Path::Passage> passage = paths_[from].enter(leaving_.wire_size(), now_);
  if (!passage) return;
  if (passage->congestion_marked && (packet.tos & kEcnMask) != 0) leaving_.tos |= kEcnCongested;
  inject(leaving_, passage->arrival - now_);
}

void Testbed::inject(const Transit& transit, Duration delay) {
  if (free_slots_.empty()) {
    free_slots_.push_back(transits_.size());
    transits_.emplace_back();
  }
  const size_t slot = free_slots_.back();
  free_slots_.pop_back();
  transits_[slot].bytes.reserve(wire::kMaxDatagramSize);
  transits_[slot] = transit;
  schedule_.push({now_ + delay, next_order_++, slot});
}

void Testbed::arrive(const Transit& transit) {
  Host& to = hosts_[1 - transit.from];
  if (transit.bypassed) {
    to.receive_directly(transit);
  } else if (to.is_running() && !to.frozen && transit.key.destination == to.endpoint) {
    to.engine().handle_datagram(transit.bytes, {transit.key.source, to.endpoint.address},
                                transit.tos, to.clock());
  }
}

}  // namespace fectun::sim
