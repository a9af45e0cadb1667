#include "tunnel/engine/host/watchlist.h"

namespace fectun {
namespace {

constexpr size_t kMostTriedAtOnce = 4;

}  // namespace

Registration Watchlist::watch(const Address& address, uint32_t peer) {
  const auto [entry, added] = addresses_.try_emplace(address);
  if (added) devices_.set_watched(address, true);
  ++entry->second.uses[peer];
  return {nullptr, [this, watchers = entry, peer](void*) {
            auto& uses = watchers->second.uses;
            if (--uses[peer] == 0) uses.erase(peer);
            if (!uses.empty()) return;
            devices_.set_watched(watchers->first, false);
            addresses_.erase(watchers);
          }};
}

Registration Watchlist::expect(const FlowKey& flow, uint32_t peer) {
  return {nullptr, [this, address = watch(flow.destination.address, peer),
                    entry = expected_.emplace(flow, peer)](void*) { expected_.erase(entry); }};
}

std::vector<uint32_t> Watchlist::peers_at(const Address& address) const {
  std::vector<uint32_t> peers;
  if (const auto found = addresses_.find(address); found != addresses_.end()) {
    for (const auto& [peer, uses] : found->second.uses) peers.push_back(peer);
  }
  return peers;
}

std::vector<uint32_t> Watchlist::likely_peers(const FlowKey& flow) {
  // The newest, since a NAT may have passed the port on to another host.
  if (const auto [first, end] = expected_.equal_range(flow); first != end)
    return {std::prev(end)->second};
  std::vector<uint32_t> peers;
  const auto found = addresses_.find(flow.destination.address);
  if (found == addresses_.end()) return peers;
  auto& [uses, last_tried] = found->second;
  while (peers.size() < std::min(uses.size(), kMostTriedAtOnce)) {
    const auto next = uses.upper_bound(last_tried);
    last_tried = (next != uses.end() ? next : uses.begin())->first;
    peers.push_back(last_tried);
  }
  return peers;
}

}  // namespace fectun
