#include "tunnel/engine/proof/migrations.h"

namespace fectun {
namespace {

// No working route moves and comes back this quickly: the packets were another socket's.
constexpr Duration kShortestAbsence = 150ms;
constexpr Duration kTimeToSettle = 10s;
constexpr size_t kMostNamesakes = 16;
// Masquerade forgets a flow when its link goes or its route moves, which follow a change of links.
constexpr Duration kUnsettledTime = 3s;
constexpr Duration kLongestWait = 100ms;
constexpr size_t kMostWaiting = 32;

}  // namespace

Migrations::Handle Migrations::add(const FlowKey& key, const MigrationRule& tether) {
  const auto entry = by_destination_.emplace(key.destination, Flow{key, tether, tether.device});
  devices_.set_anchored(key, tether.device, true);
  by_key_[key] = &entry->second;
  devices_.set_migration_rule(tether, true);
  return {&entry->second, [this, entry](void*) {
            Flow& flow = entry->second;
            while (!flow.others.empty()) forget(flow, 0);
            for (const MigrationRule& each : flow.namesakes)
              devices_.set_migration_rule(each, false);
            by_key_.erase(flow.key);
            devices_.set_anchored(flow.key, flow.home, false);
            devices_.set_migration_rule(flow.tether, false);
            by_destination_.erase(entry);
          }};
}

void Migrations::set_home(const FlowKey& key, uint32_t device, bool is_there) {
  const auto found = by_key_.find(key);
  if (found == by_key_.end()) return;
  Flow& flow = *found->second;
  if (flow.home != device) {
    devices_.set_anchored(key, std::exchange(flow.home, device), false);
    devices_.set_anchored(key, device, true);
  }
  devices_.set_migration_rule(flow.tether, false);
  flow.tether.device = is_there ? device : 0;
  devices_.set_migration_rule(flow.tether, true);
}

void Migrations::on_link_out(const FlowKey& key, Time now) {
  if (const auto found = by_key_.find(key); found != by_key_.end()) found->second->link_out = now;
}

Migrations::Handle Migrations::hold(const Address& address) {
  const auto entry = holders_.try_emplace(address).first;
  if (entry->second++ == 0) devices_.set_held(address, true);
  return {&entry->second, [this, entry](void*) {
            if (--entry->second > 0) return;
            devices_.set_held(entry->first, false);
            holders_.erase(entry);
          }};
}

const FlowKey* Migrations::trace(const Place& seen, Time now) {
  const auto known = by_key_.find(seen.key);
  Flow* flow = known != by_key_.end() ? known->second : identify(seen);
  if (flow == nullptr) return nullptr;
  note(*flow, seen, now);
  for (Reply& reply : std::exchange(flow->waiting, {})) {
    reply.header.payload = reply.payload;
    if (now <= reply.when + kLongestWait) hand_over(flow, reply.header, reply.framing, reply.link);
  }
  return &flow->key;
}

const Migrations::Place* Migrations::moved(const FlowKey& key) const {
  const auto found = by_key_.find(key);
  if (found == by_key_.end() || found->second->key != key || !found->second->is_away)
    return nullptr;
  return &found->second->others.back();
}

void Migrations::deliver(UdpPacket packet, Framing framing, wire::LinkIndex link, Time now) {
  if (links_.empty()) return devices_.deliver_at(packet, framing);
  const FlowKey reverse = packet.key.reversed();
  const auto found = by_key_.find(reverse);
  Flow* flow = found != by_key_.end() && found->second->key == reverse ? found->second : nullptr;
  if (flow == nullptr || !awaits_nat(*flow, now)) {
    if (flow != nullptr) flow->waiting.clear();
    return hand_over(flow, packet, framing, link);
  }
  if (flow->waiting.size() == kMostWaiting) flow->waiting.erase(flow->waiting.begin());
  flow->waiting.push_back(
      {packet, {packet.payload.begin(), packet.payload.end()}, framing, link, now});
}

// Until the flow's next packet, a reply would go to this host itself, and take the flow's port.
bool Migrations::awaits_nat(const Flow& flow, Time now) {
  if (now > links_changed_ + kUnsettledTime || flow.tether.before_nat == flow.key) return false;
  return !devices_.opposite((flow.is_away ? flow.others.back().key : flow.key).reversed());
}

void Migrations::hand_over(const Flow* flow, UdpPacket packet, Framing framing,
                           wire::LinkIndex link) {
  if (flow != nullptr && flow->is_away) {
    const Place& place = flow->others.back();
    packet.key = place.key.reversed();
    if (place.device != 0) link = links_.with_device(place.device);
    framing.device = links_.device_for(link, packet.key.source.address);
  } else if (link < links_.size()) {
    framing.device = links_.device_for(link, packet.key.source.address);
  }
  devices_.deliver_at(packet, framing);
}

Migrations::Flow* Migrations::identify(const Place& seen) {
  const auto [first, end] = by_destination_.equal_range(seen.key.destination);
  if (first == end) return nullptr;
  const FlowKey inside = before_nat(seen.key);
  Flow* by_port = nullptr;
  for (auto each = first; each != end; ++each) {
    const MigrationRule& tether = each->second.tether;
    if (tether.before_nat == inside) return &each->second;
    if (tether.is_own && tether.before_nat.source.port == inside.source.port)
      by_port = &each->second;
  }
  if (by_port == nullptr) return nullptr;
  if (links_.has(inside.source.address) &&
      std::ranges::count(by_port->namesakes, inside, &MigrationRule::before_nat) == 0)
    return by_port;
  exempt(*by_port, inside, seen.device);
  return nullptr;
}

FlowKey Migrations::before_nat(const FlowKey& key) {
  return {devices_.opposite(key.reversed()).value_or(key).source, key.destination};
}

void Migrations::exempt(Flow& flow, const FlowKey& before_nat, uint32_t device) {
  const MigrationRule namesake{before_nat, device, false, true};
  if (device == 0 || flow.namesakes.size() == kMostNamesakes ||
      std::ranges::count(flow.namesakes, namesake) > 0)
    return;
  devices_.set_migration_rule(flow.namesakes.emplace_back(namesake), true);
}

void Migrations::note(Flow& flow, const Place& seen, Time now) {
  const bool was_away = std::exchange(flow.is_away, seen.key != flow.key);
  if (flow.is_away && !was_away) flow.left = now;
  if (!flow.is_away && was_away && now < flow.left + kShortestAbsence &&
      now > flow.link_out + kTimeToSettle) {
    const Place other = flow.others.back();
    if (const FlowKey inside = before_nat(other.key); inside != flow.tether.before_nat) {
      exempt(flow, inside, other.device);
      forget(flow, flow.others.size() - 1);
    }
  }
  if (!flow.is_away && (seen.device == 0 || seen.device == flow.home)) return;
  if (!flow.others.empty() && flow.others.back().key == seen.key &&
      (seen.device == 0 || seen.device == flow.others.back().device)) {
    return;
  }
  if (flow.others.size() == kMaxLinks) forget(flow, 0);
  for (size_t other = flow.others.size(); other-- > 0;) {
    if (flow.others[other].key == seen.key) forget(flow, other);
  }
  flow.others.push_back(seen);
  by_key_[seen.key] = &flow;
  if (seen.device == 0) return;
  // A flowtable takes later packets past the rules that recognised this one.
  devices_.set_taken(seen.key, seen.device, true);
  devices_.set_anchored(seen.key, seen.device, true);
}

void Migrations::forget(Flow& flow, size_t other) {
  const Place place = flow.others[other];
  flow.others.erase(flow.others.begin() + static_cast<std::ptrdiff_t>(other));
  const auto known = by_key_.find(place.key);
  if (place.key != flow.key && known != by_key_.end() && known->second == &flow)
    by_key_.erase(known);
  if (place.device == 0 || place == Place{flow.key, flow.home}) return;
  devices_.set_taken(place.key, place.device, false);
  devices_.set_anchored(place.key, place.device, false);
}

}  // namespace fectun
