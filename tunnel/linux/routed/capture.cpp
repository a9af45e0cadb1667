#include "tunnel/linux/routed/capture.h"

#include "tunnel/linux/routed/marks.h"

namespace fectun {
namespace {

// Reassembly comes with connection tracking, which a host that forwards nothing is spared.
bool is_gateway() {
  return forwards_packets(true) || forwards_packets(false);
}

Captured difference(const Captured& all, const Captured& but) {
  Captured rest;
  std::ranges::set_difference(all.peers, but.peers, std::inserter(rest.peers, rest.peers.end()));
  std::ranges::set_difference(all.replies, but.replies,
                              std::inserter(rest.replies, rest.replies.end()));
  return rest;
}

}  // namespace

RoutedCapture::RoutedCapture(const TunDevice& tun, const FileDescriptor& tunnel_socket,
                             PacketIo& io)
    : tun_(tun),
      io_(io),
      bypass_(kBypassMark),
      routing_(tun),
      table_({NFPROTO_INET, "fectun_" + tun.name}),
      delivery_check_(tun) {
  set_mark(tunnel_socket, kBypassMark);
}

// Peers keep their capture by key, as in the engine.
void RoutedCapture::apply_policy(const Policy& policy, const Engine& engine) {
  Captured captured = engine.captured();
  std::set<PublicKey> captured_keys;
  for (const PeerPolicy& peer : engine.policy().peers) {
    if (captured.peers.contains(peer.name))
      captured_keys.insert(peer.public_keys.begin(), peer.public_keys.end());
  }
  for (const PeerPolicy& peer : policy.peers) {
    const bool kept = std::ranges::any_of(
        peer.public_keys, [&](const PublicKey& key) { return captured_keys.contains(key); });
    if (kept || peer.when_down == WhenDown::kDrop) captured.peers.insert(peer.name);
  }
  install(policy, std::move(captured));
}

void RoutedCapture::install(const Policy& policy, Captured captured) {
  const bool gateway = is_gateway();
  if (!ruleset_) routing_.repair();
  std::optional<Ruleset> ruleset;
  table_.replace([&](nft::Batch& batch) {
    ruleset.emplace(policy, tun_.index, gateway, batch).add(captured, batch);
  });
  routing_.change_destinations(
      ruleset_ ? ruleset_->destinations(captured_) : std::vector<Network>{},
      ruleset->destinations(captured));
  ruleset_ = std::move(ruleset);
  captured_ = std::move(captured);
  gateway_ = gateway;
}

void RoutedCapture::catch_up(const Engine& engine) {
  if (!stale_ && changed_replies_.empty()) return;
  if (std::exchange(stale_, false) || stopping_) {
    update_all(engine);
  } else {
    update_replies(engine);
  }
  changed_replies_.clear();
}

void RoutedCapture::update_all(const Engine& engine) {
  Captured wanted = engine.captured();
  if (stopping_) {
    std::erase_if(wanted.peers, [&](const std::string& name) {
      return engine.find_peer(name)->policy().when_down == WhenDown::kBypass;
    });
    std::erase_if(wanted.replies,
                  [&](const auto& reply) { return !wanted.peers.contains(reply.second); });
  }
  change(engine.policy(), difference(captured_, wanted), difference(wanted, captured_));
}

void RoutedCapture::update_replies(const Engine& engine) {
  Captured removed;
  Captured added;
  for (const FlowKey& reply : changed_replies_) {
    if (const auto old = captured_.replies.find(reply); old != captured_.replies.end())
      removed.replies.insert(*old);
    if (const std::string* peer = engine.capturing_peer(reply)) added.replies.emplace(reply, *peer);
  }
  change(engine.policy(), removed, added);
}

void RoutedCapture::change(const Policy& policy, const Captured& removed, const Captured& added) {
  for (const std::string& name : removed.peers) captured_.peers.erase(name);
  for (const auto& [reply, name] : removed.replies) captured_.replies.erase(reply);
  captured_.peers.insert(added.peers.begin(), added.peers.end());
  captured_.replies.insert(added.replies.begin(), added.replies.end());
  routing_.change_destinations(ruleset_->destinations(removed), ruleset_->destinations(added));
  nft::Batch batch = table_.batch();
  ruleset_->remove(removed, batch);
  ruleset_->add(added, batch);
  try {
    table_.commit(batch);
  } catch (const UserError&) {
    install(policy, captured_);
  }
}

bool RoutedCapture::repair(const Policy& policy) {
  if (is_gateway() != gateway_) install(policy, captured_);
  return routing_.repair();
}

void RoutedCapture::tick(Engine& engine, Time now) {
  write(heartbeat_packet());
  // Once is not enough: as a peer comes up, its own last direct packets are still arriving.
  const std::map<FlowKey, uint64_t> before = std::exchange(contested_, {});
  if (captured_.replies.empty()) return;
  for (const nft::Family& family : nft::kFamilies)
    contested_.merge(table_.flows_in(family.named("contested")));
  for (const auto& [flow, packets] : contested_) {
    if (before.contains(flow)) engine.yield_port(flow.reversed(), now);
  }
}

void RoutedCapture::deliver(const UdpPacket& packet, Time now) {
  delivery_check_.on_written(packet.key, now);
  write(packet);
}

bool RoutedCapture::may_deliver(const FlowKey& key, Time now) {
  if (!delivery_check_.is_dropped(key, now)) return true;
  try_flow(key, now);
  return false;
}

std::set<FlowKey> RoutedCapture::check_delivery(Time now) {
  io_.flush();
  return delivery_check_.check(now, [&](const std::set<FlowKey>& flows) {
    for (const FlowKey& key : flows) try_flow(key, now);
    io_.flush();
  });
}

// Shaped as a probe, which the application ignores should it arrive.
void RoutedCapture::try_flow(const FlowKey& key, Time now) {
  const auto trial = wire::encode(wire::Probe{});
  deliver({key, 0, 64, trial}, now);
}

// A gateway fragments IPv4 for the next link by itself, but may not do so for IPv6.
void RoutedCapture::write(const UdpPacket& packet) {
  const uint16_t largest =
      packet.key.source.address.is_v4() ? wire::IpBuilder::kLargest : wire::IpBuilder::kSafeV6Size;
  builder_.build(packet, largest,
                 [&](Bytes head, Bytes body) { io_.write_device(tun_.fd.get(), head, body); });
}

}  // namespace fectun
