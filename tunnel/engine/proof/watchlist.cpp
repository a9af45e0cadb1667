#include "tunnel/engine/proof/watchlist.h"

namespace fectun {
namespace {

constexpr size_t kMostTriedAtOnce = 4;
constexpr Duration kKeptAfterRelease = 10s;

}  // namespace

Watchlist::Lead Watchlist::add_lead(const Address& address, uint32_t peer) {
  const auto [entry, added] = leads_.try_emplace(address);
  if (added) devices_.set_watched(address, true);
  ++entry->second.uses[peer];
  return {nullptr, [this, leads = entry, peer](void*) {
            auto& uses = leads->second.uses;
            if (--uses[peer] == 0) uses.erase(peer);
            if (!uses.empty()) return;
            devices_.set_watched(leads->first, false);
            leads_.erase(leads);
          }};
}

Watchlist::Lead Watchlist::add_proven(const FlowKey& inbound, uint32_t peer) {
  return {nullptr,
          [this, source = add_lead(inbound.source.address, peer),
           reply = replies_.emplace(inbound.reversed(), peer)](void*) { replies_.erase(reply); }};
}

std::vector<uint32_t> Watchlist::peers_at(const Address& address) const {
  std::vector<uint32_t> peers;
  if (const auto found = leads_.find(address); found != leads_.end()) {
    for (const auto& [peer, uses] : found->second.uses) peers.push_back(peer);
  }
  return peers;
}

std::vector<uint32_t> Watchlist::likely_peers(const FlowKey& flow) {
  // The newest, since a NAT may have passed the port on to another host.
  if (const auto [first, end] = replies_.equal_range(flow); first != end)
    return {std::prev(end)->second};
  std::vector<uint32_t> peers;
  const auto found = leads_.find(flow.destination.address);
  if (found == leads_.end()) return peers;
  auto& [uses, last_tried] = found->second;
  while (peers.size() < std::min(uses.size(), kMostTriedAtOnce)) {
    const auto next = uses.upper_bound(last_tried);
    last_tried = (next != uses.end() ? next : uses.begin())->first;
    peers.push_back(last_tried);
  }
  return peers;
}

bool Watchlist::take(const FlowKey& flow, uint32_t peer, const Framing& framing) {
  if (const Holding* holding = find(flow); holding != nullptr && holding->released == kNever)
    return false;
  holdings_[flow] = {peer, framing};
  devices_.set_taken(flow, framing.device, true);
  return true;
}

void Watchlist::forget_released(Time now) {
  for (; !releases_.empty() && releases_.front().first + kKeptAfterRelease < now;
       releases_.pop_front()) {
    const auto& [when, old] = releases_.front();
    if (const Holding* holding = find(old); holding != nullptr && holding->released == when)
      holdings_.erase(old);
  }
}

void Watchlist::release(const FlowKey& flow, Time now) {
  forget_released(now);
  Holding& holding = holdings_.at(flow);
  holding.released = now;
  releases_.push_back({now, flow});
  devices_.set_taken(flow, holding.framing.device, false);
}

Watchlist::Holding* Watchlist::find(const FlowKey& flow) {
  if (holdings_.empty()) return nullptr;
  const auto found = holdings_.find(flow);
  return found == holdings_.end() ? nullptr : &found.value();
}

}  // namespace fectun
