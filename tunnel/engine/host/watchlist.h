// The addresses, besides the peers' networks, at which a flow might reach a peer.
#pragma once

#include <map>
#include <vector>

#include "tunnel/engine/host/device_output.h"

namespace fectun {

class Watchlist {
 public:
  explicit Watchlist(DeviceOutput& devices) : devices_(devices) {}

  // Flows to this address are worth probing for that peer.
  Registration watch(const Address& address, uint32_t peer) {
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

  // The same for this flow's destination. The flow itself most likely leads to that peer.
  Registration expect(const FlowKey& flow, uint32_t peer) {
    return {nullptr, [this, address = watch(flow.destination.address, peer),
                      entry = expected_.emplace(flow, peer)](void*) { expected_.erase(entry); }};
  }

  bool is_watched(const Address& address) const { return addresses_.contains(address); }
  bool is_shared(const Address& address) const {
    const auto found = addresses_.find(address);
    return found != addresses_.end() && found->second.uses.size() > 1;
  }

  std::vector<uint32_t> peers_at(const Address& address) const {
    std::vector<uint32_t> peers;
    if (const auto found = addresses_.find(address); found != addresses_.end()) {
      for (const auto& [peer, uses] : found->second.uses) peers.push_back(peer);
    }
    return peers;
  }

  // Those that have proven its reverse. The newest first, since a NAT may have passed the port on.
  std::vector<uint32_t> expecting(const FlowKey& flow) const {
    std::vector<uint32_t> peers;
    for (auto [first, each] = expected_.equal_range(flow);
         each != first && peers.size() < kMostTriedAtOnce;) {
      if (std::ranges::count(peers, (--each)->second) == 0) peers.push_back(each->second);
    }
    return peers;
  }

  // Those, or else the peers at its destination. Of many, this returns the next few each time.
  std::vector<uint32_t> likely_peers(const FlowKey& flow) {
    std::vector<uint32_t> peers = expecting(flow);
    if (!peers.empty()) return peers;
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

 private:
  static constexpr size_t kMostTriedAtOnce = 4;

  struct Watchers {
    std::map<uint32_t, size_t> uses;  // by peer
    uint32_t last_tried = 0;
  };

  DeviceOutput& devices_;
  std::map<Address, Watchers> addresses_;
  std::multimap<FlowKey, uint32_t> expected_;
};

}  // namespace fectun
