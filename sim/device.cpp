#include "sim/device.h"

#include "tunnel/base/presence.h"

namespace fectun::sim {

bool Device::guards(const UdpPacket& packet) {
  const auto has_flow = [&](const auto& peer) { return peer.second.flows.contains(packet.key); };
  return !guard.is_empty() &&
         (std::ranges::any_of(guard.memory().peers, has_flow) ||
          guard.covers(packet.key, opposite(packet.key.reversed()).value_or(packet.key),
                       packet.tos));
}

uint64_t Device::tell_guard(GuardNews news) {
  guard.learn(news, {});
  return ++news_;
}

bool Device::shows(const FlowKey& flow, bool is_guarded, Time now) {
  const auto owns = [&](const PeerPolicy& peer) { return peer.owns(flow.destination.address); };
  if (!is_guarded && !watched_.contains(flow.destination.address) &&
      std::ranges::none_of(guard.policy().peers, owns))
    return false;
  Met& met = met_[flow];
  if (now > std::exchange(met.last, now) + Sighting::kMemory && !is_guarded) return false;
  const Duration cost = Duration(1s) / Sighting::kPerSecond;
  met.credit_from = std::max(met.credit_from, now - Sighting::kBurst * cost);
  if (now < met.credit_from + cost) return false;
  met.credit_from += cost;
  return true;
}

bool Device::has_migrated(const FlowKey& before_nat, uint32_t device) const {
  bool matches = false;
  for (const MigrationRule& each : migration_rules_) {
    if (each.before_nat == before_nat && each.device == device) return false;
    if (each.is_exempt) continue;
    FlowKey renamed = before_nat;
    if (each.is_own) renamed.source.address = each.before_nat.source.address;
    matches = matches || each.before_nat == renamed;
  }
  return matches;
}

void Device::transmit(const UdpPacket& packet, const Framing& framing, WriteOwner owner) {
  if (!fails_writes) on_transmit(packet, framing.device);
  on_write(owner, !fails_writes);
}

void Device::deliver_at(const UdpPacket& packet, const Framing& framing, WriteOwner owner) {
  last_delivered_at = framing.device;
  if (!fails_writes) on_deliver(packet);
  on_write(owner, !fails_writes);
}

void Device::set_taken(const FlowKey& flow, uint32_t device, bool taken) {
  set_presence(taken_, {flow, device}, taken);
}

void Device::set_watched(const Address& destination, bool watched) {
  set_presence(watched_, destination, watched);
}

void Device::set_migration_rule(const MigrationRule& flow, bool present) {
  set_presence(migration_rules_, flow, present);
}

void Device::set_held(const Address& address, bool held) {
  set_presence(held_, address, held);
}

std::optional<FlowKey> Device::opposite(const FlowKey& key) {
  for (const auto& [first, reply] : connections) {
    if (key == first || key == reply) return key == first ? reply : first;
  }
  return std::nullopt;
}

}  // namespace fectun::sim
