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
  Registration watch(const Address& address, uint32_t peer);
  // The same for this flow's destination. The flow itself most likely leads to that peer.
  Registration expect(const FlowKey& flow, uint32_t peer);

  bool is_watched(const Address& address) const { return addresses_.contains(address); }
  std::vector<uint32_t> peers_at(const Address& address) const;
  // Where many peers share an address, this returns the next few each time.
  std::vector<uint32_t> likely_peers(const FlowKey& flow);

 private:
  struct Watchers {
    std::map<uint32_t, size_t> uses;  // by peer
    uint32_t last_tried = 0;
  };

  DeviceOutput& devices_;
  std::map<Address, Watchers> addresses_;
  std::multimap<FlowKey, uint32_t> expected_;
};

}  // namespace fectun
