#include "tunnel/linux/routed/diversion.h"

#include "tunnel/base/presence.h"
#include "tunnel/base/text.h"
#include "tunnel/linux/routed/delivery_check.h"
#include "tunnel/linux/routed/marks.h"
#include "tunnel/linux/sockets.h"

namespace fectun {
namespace {

// Reassembly comes with connection tracking, which a host that forwards nothing is spared.
bool is_gateway() {
  return forwards_packets(true) || forwards_packets(false);
}

bool drops(const PeerPolicy* peer) {
  return peer != nullptr && peer->when_down == WhenDown::kDrop;
}

}  // namespace

Diversion::Diversion(const TunDevice& tun, const FileDescriptor& tunnel_socket)
    : tun_(tun),
      tunnel_socket_(tunnel_socket),
      table_({NFPROTO_INET, "fectun_" + tun.name}),
      check_table_(DeliveryCheck::table_name(tun)) {}

void Diversion::apply_policy(std::shared_ptr<const Roster> roster) {
  const Policy& policy = roster->policy();
  const auto is_routed = [&](const PeerPolicy& peer) { return policy.is_routed(peer); };
  if (is_in_place() || policy.capture == CaptureMode::kRouted ||
      std::ranges::any_of(policy.peers, is_routed)) {
    Captured captured = captured_;
    for (uint32_t id = 0; id < roster->id_limit(); ++id) {
      if (drops(roster->peer(id))) captured.peers.insert(id);
    }
    install(*roster, captured);
    captured_ = std::move(captured);
  }
  roster_ = std::move(roster);
}

void Diversion::install(const Roster& roster, const Captured& captured) {
  if (!check_table_.exists()) {
    set_mark(tunnel_socket_, kBypassMark);
    routing_.emplace(tun_).repair();
    check_table_.replace([&](nft::Batch& batch) { DeliveryCheck::define_table(tun_, batch); });
  }
  const bool gateway = is_gateway();
  std::optional<Ruleset> ruleset;
  table_.replace([&](nft::Batch& batch) {
    ruleset.emplace(roster, tun_.index, gateway, batch).add(captured, batch);
  });
  routing_->set_destinations(ruleset->destinations(captured));
  ruleset_ = std::move(ruleset);
  gateway_ = gateway;
  stale_ = false;
}

void Diversion::change(const RoutedChanges& changes) {
  Captured removed;
  Captured added;
  for (const auto& [reply, peer] : changes.replies) set_reply(reply, peer, removed, added);
  for (const auto& [peer, captured] : changes.peers)
    set_peer(peer, captured && (!stopping_ || drops(roster_->peer(peer))), removed, added);
  if (!is_in_place() && captured_.peers.empty()) return;
  if (std::exchange(stale_, true) || !is_in_place()) return install(*roster_, captured_);

  routing_->change_destinations(ruleset_->destinations(removed), ruleset_->destinations(added));
  nft::Batch batch = table_.batch();
  ruleset_->remove(removed, batch);
  ruleset_->add(added, batch);
  try {
    table_.commit(batch);
    stale_ = false;
  } catch (const UserError&) {
    install(*roster_, captured_);
  }
}

void Diversion::set_reply(const FlowKey& reply, std::optional<uint32_t> peer, Captured& removed,
                          Captured& added) {
  if (const auto old = peer_of_reply_.extract(reply)) replies_by_peer_.erase({old.mapped(), reply});
  removed.replies.insert(captured_.replies.extract(reply));
  if (!peer) return;
  peer_of_reply_[reply] = *peer;
  replies_by_peer_.insert({*peer, reply});
  if (captured_.peers.contains(*peer)) captured_.replies[reply] = added.replies[reply] = *peer;
}

void Diversion::set_peer(uint32_t peer, bool captured, Captured& removed, Captured& added) {
  if (!set_presence(captured_.peers, peer, captured)) return;
  (captured ? added : removed).peers.insert(peer);
  for (auto each = replies_by_peer_.lower_bound({peer, {}});
       each != replies_by_peer_.end() && each->first == peer; ++each) {
    const FlowKey& reply = each->second;
    if (captured) {
      captured_.replies[reply] = added.replies[reply] = peer;
    } else if (captured_.replies.erase(reply) > 0 && added.replies.erase(reply) == 0) {
      removed.replies[reply] = peer;
    }
  }
}

void Diversion::stop() {
  stopping_ = true;
  RoutedChanges changes;
  for (const uint32_t peer : captured_.peers) changes.peers[peer] = drops(roster_->peer(peer));
  change(changes);
}

bool Diversion::repair() {
  if (!is_in_place()) return false;
  if (is_gateway() != gateway_) install(*roster_, captured_);
  return routing_->repair();
}

std::vector<FlowKey> Diversion::find_contested() {
  // Once is not enough: as a peer comes up, its own last direct packets are still arriving.
  const std::map<FlowKey, uint64_t> before = std::exchange(contested_, {});
  std::vector<FlowKey> replies;
  if (captured_.replies.empty() || !is_in_place()) return replies;
  for (const nft::Family& family : nft::kFamilies)
    contested_.merge(table_.flows_in(family.named("contested")));
  for (const auto& [flow, packets] : contested_) {
    if (before.contains(flow)) replies.push_back(flow.reversed());
  }
  return replies;
}

}  // namespace fectun
