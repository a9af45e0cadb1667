#include "tunnel/engine/flows/migrator.h"

#include <algorithm>
#include <memory>
#include <span>
#include <utility>
#include <vector>

namespace fectun {
namespace {

// No route moves and comes back this quickly, so such packets were another socket's.
constexpr Duration kShortestAbsence = 150ms;
// But while a link is out, and for this long after, IPv6 alternates between the routes.
constexpr Duration kTimeToSettle = 10s;
constexpr size_t kMostLookalikes = 16;
// For this long after a change of links, masquerade may have forgotten a flow.
constexpr Duration kUnsettledTime = 3s;
constexpr Duration kLongestReplyWait = 100ms;
constexpr size_t kMostWaiting = 32;

}  // namespace

void Migrator::find_home(OutboundFlow& flow) const {
  HomeLink& home = flow.home;
  const wire::LinkIndex index =
      home.name.empty() ? links_.with_device(flow.framing.device) : links_.named(home.name);
  const LocalLink* link = links_.find(index);
  home.name = link != nullptr ? link->device : "";
  home.is_own = link != nullptr && (home.is_own || links_.has(flow.inside.source.address));
  home.from_link = link != nullptr && (home.from_link || links_.has(flow.key.source.address));
  if (!has_lost_address(flow) || index != wire::index_of(flow.links.here))
    flow.links.here = links_.tag_of(index);
}

void Migrator::update(OutboundFlow& flow) {
  if (flow.home.name.empty()) return stop(flow);
  if (flow.migration) return;
  const uint32_t device = flow.framing.device;
  const MigrationRule rule{{flow.inside.source, flow.key.destination}, device, flow.home.is_own};
  flow.migration = std::make_unique<Migration>(Migration{rule, device});
  by_destination_[flow.key.reversed()] = &flow;
  devices_.set_next_hop_kept(flow.key, device, true);
  devices_.set_migration_rule(rule, true);
  if (rule.is_own) flow.migration->source_hold = holds_.hold(flow.inside.source.address);
}

void Migrator::stop(OutboundFlow& flow) {
  if (!flow.migration) return;
  Migration& migration = *flow.migration;
  while (!migration.others.empty()) forget(flow, 0);
  for (const MigrationRule& each : migration.lookalikes) devices_.set_migration_rule(each, false);
  discard_waiting(migration, migration.waiting.size());
  devices_.set_next_hop_kept(flow.key, migration.home, false);
  devices_.set_migration_rule(migration.rule, false);
  by_destination_.erase(flow.key.reversed());
  flow.migration.reset();
}

// After a fault of its link, masquerade may give a flow other headers even there.
void Migrator::check_home(OutboundFlow& flow) {
  const LocalLink& link = *links_.find(wire::index_of(flow.links.here));
  const bool is_there = link.index == flow.framing.device && link.has_carrier &&
                        !has_lost_address(flow) && !flow.migration->is_away;
  if (flow.migration->left_home == is_there) set_home(flow, is_there);
}

void Migrator::adopt_device(OutboundFlow& flow, const Framing& framing) {
  if (framing.device == flow.framing.device ||
      links_.with_device(framing.device) != wire::index_of(flow.links.here))
    return;
  devices_.set_taken(flow.key, flow.framing.device, false);
  flow.framing = framing;
  devices_.set_taken(flow.key, framing.device, true);
  set_home(flow, false);
}

// While it is not there, the kernel recognises the flow at its home device too.
void Migrator::set_home(OutboundFlow& flow, bool is_there) {
  Migration& migration = *flow.migration;
  const uint32_t device = flow.framing.device;
  migration.left_home = !is_there;
  if (migration.home != device) {
    devices_.set_next_hop_kept(flow.key, std::exchange(migration.home, device), false);
    devices_.set_next_hop_kept(flow.key, device, true);
  }
  devices_.set_migration_rule(migration.rule, false);
  migration.rule.device = is_there ? device : 0;
  devices_.set_migration_rule(migration.rule, true);
}

OutboundFlow* Migrator::identify(const Place& seen) {
  auto each = by_destination_.lower_bound({seen.key.destination, {}});
  const auto is_candidate = [&] {
    return each != by_destination_.end() && each->first.source == seen.key.destination;
  };
  if (!is_candidate()) return nullptr;
  const FlowKey inside = before_nat(seen.key);
  OutboundFlow* by_port = nullptr;
  for (; is_candidate(); ++each) {
    const MigrationRule& rule = each->second->migration->rule;
    if (rule.before_nat == inside) return each->second;
    if (rule.is_own && rule.before_nat.source.port == inside.source.port) by_port = each->second;
  }
  if (by_port == nullptr) return nullptr;
  Migration& migration = *by_port->migration;
  if (links_.has(inside.source.address) &&
      std::ranges::count(migration.lookalikes, inside, &MigrationRule::before_nat) == 0)
    return by_port;
  exempt(migration, inside, seen.device);
  return nullptr;
}

FlowKey Migrator::before_nat(const FlowKey& key) {
  return {devices_.opposite(key.reversed()).value_or(key).source, key.destination};
}

void Migrator::exempt(Migration& migration, const FlowKey& before_nat, uint32_t device) {
  const MigrationRule lookalike{before_nat, device, false, true};
  if (device == 0 || migration.lookalikes.size() == kMostLookalikes ||
      std::ranges::count(migration.lookalikes, lookalike) > 0)
    return;
  devices_.set_migration_rule(migration.lookalikes.emplace_back(lookalike), true);
}

void Migrator::note(OutboundFlow& flow, const Place& seen, Time now) {
  note_place(flow, seen, now);
  for (Migration::Reply& reply : std::exchange(flow.migration->waiting, {})) {
    reply.header.payload = reply.payload;
    if (now > reply.when + kLongestReplyWait) {
      on_discard_(reply.owner);
    } else {
      hand_over(flow.migration.get(), reply.header, reply.framing, reply.link, reply.owner);
    }
  }
}

void Migrator::note_place(OutboundFlow& flow, const Place& seen, Time now) {
  Migration& migration = *flow.migration;
  std::vector<Place>& others = migration.others;
  const bool was_away = std::exchange(migration.is_away, seen.key != flow.key);
  if (migration.is_away && !was_away) migration.left = now;
  if (!migration.is_away && was_away && now < migration.left + kShortestAbsence &&
      now > migration.link_out + kTimeToSettle) {
    if (const FlowKey inside = before_nat(others.back().key); inside != migration.rule.before_nat) {
      exempt(migration, inside, others.back().device);
      forget(flow, others.size() - 1);
    }
  }
  const auto is_at = [&](uint32_t device) { return seen.device == 0 || seen.device == device; };
  if (!migration.is_away && is_at(migration.home)) return;
  if (!others.empty() && others.back().key == seen.key && is_at(others.back().device)) return;

  if (others.size() == kMaxLinks) forget(flow, 0);
  for (size_t other = others.size(); other-- > 0;) {
    if (others[other].key == seen.key) forget(flow, other);
  }
  others.push_back(seen);
  flows_.add_alias(seen.key, flow);
  if (seen.device == 0) return;
  // A flowtable takes later packets past the rules that recognised this one.
  devices_.set_taken(seen.key, seen.device, true);
  devices_.set_next_hop_kept(seen.key, seen.device, true);
}

void Migrator::forget(OutboundFlow& flow, size_t other) {
  std::vector<Place>& others = flow.migration->others;
  const Place place = others[other];
  others.erase(others.begin() + static_cast<std::ptrdiff_t>(other));
  flows_.erase_alias(place.key, flow);
  if (place.device == 0 || place == Place{flow.key, flow.migration->home}) return;
  devices_.set_taken(place.key, place.device, false);
  devices_.set_next_hop_kept(place.key, place.device, false);
}

void Migrator::deliver(const UdpPacket& packet, const Framing& framing, wire::LinkIndex link,
                       WriteOwner owner, Time now) {
  if (links_.empty()) return devices_.deliver_at(packet, framing, owner);
  const OutboundFlow* reverse = flows_.find(packet.key.reversed(), owner.peer);
  Migration* migration = reverse != nullptr ? reverse->migration.get() : nullptr;
  if (migration == nullptr || !awaits_nat(*reverse, now)) {
    if (migration != nullptr) discard_waiting(*migration, migration->waiting.size());
    return hand_over(migration, packet, framing, link, owner);
  }
  if (migration->waiting.size() == kMostWaiting) discard_waiting(*migration, 1);
  migration->waiting.push_back(
      {packet, {packet.payload.begin(), packet.payload.end()}, framing, link, owner, now});
}

// Until the flow's next packet has made a new NAT entry, a reply would go to this host itself, and
// that would take the flow's port.
bool Migrator::awaits_nat(const OutboundFlow& flow, Time now) {
  const Migration& migration = *flow.migration;
  if (now > links_changed_ + kUnsettledTime || migration.rule.before_nat == flow.key) return false;
  return !devices_.opposite(
      (migration.is_away ? migration.others.back().key : flow.key).reversed());
}

void Migrator::discard_waiting(Migration& migration, size_t count) {
  for (const Migration::Reply& reply : std::span(migration.waiting).first(count))
    on_discard_(reply.owner);
  migration.waiting.erase(migration.waiting.begin(),
                          migration.waiting.begin() + static_cast<std::ptrdiff_t>(count));
}

void Migrator::hand_over(const Migration* migration, UdpPacket packet, Framing framing,
                         wire::LinkIndex link, WriteOwner owner) {
  const bool is_away = migration != nullptr && migration->is_away;
  if (is_away) {
    const Place& place = migration->others.back();
    packet.key = place.key.reversed();
    if (place.device != 0) link = links_.with_device(place.device);
  }
  if (is_away || link < links_.size())
    framing.device = links_.device_for(link, packet.key.source.address);
  devices_.deliver_at(packet, framing, owner);
}

}  // namespace fectun
