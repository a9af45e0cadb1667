// One peer's taken flows, by their addresses.
#pragma once

#include <map>
#include <tuple>

#include "tunnel/engine/flows/outbound_flow.h"

namespace fectun {

class TakenFlows {
 public:
  void add(OutboundFlow& flow) { flows_[key_of(flow.key)] = &flow; }
  void erase(const OutboundFlow& flow) { flows_.erase(key_of(flow.key)); }
  size_t size() const { return flows_.size(); }

  // One with the same addresses that passes the test, by preference from the same socket.
  const OutboundFlow* find_sibling(const FlowKey& key, const auto& test) const {
    const auto& [source, destination] = key;
    for (const uint16_t port : {source.port, uint16_t{0}}) {
      auto each = flows_.lower_bound({source.address, destination.address, port, 0});
      for (int tried = 0; each != flows_.end() && tried < kMostTried; ++each, ++tried) {
        const OutboundFlow& flow = *each->second;
        if (flow.key.source.address != source.address ||
            flow.key.destination.address != destination.address)
          break;
        if (test(flow)) return &flow;
      }
    }
    return nullptr;
  }

 private:
  using Key = std::tuple<Address, Address, uint16_t, uint16_t>;
  static constexpr int kMostTried = 8;

  static Key key_of(const FlowKey& key) {
    return {key.source.address, key.destination.address, key.source.port, key.destination.port};
  }

  std::map<Key, OutboundFlow*> flows_;
};

}  // namespace fectun
