// Owns the outbound flows' records, and finds one by a packet's headers.
#pragma once

#include <tsl/robin_map.h>

#include <memory>

#include "tunnel/engine/flows/outbound_flow.h"

namespace fectun {

class FlowTable {
 public:
  FlowTable(PrefetchList& prefetch, uint64_t hash_seed)
      : prefetch_(prefetch), entries_(0, FlowKeyHash{hash_seed}) {}

  // The record that gets a packet with these headers; null if there is none.
  OutboundFlow* find(const FlowKey& key) const {
    const auto found = entries_.find(key);
    if (found == entries_.end()) return nullptr;
    prefetch_.note(*found);
    return found->second.moved != nullptr ? found->second.moved : found->second.first.get();
  }
  // That peer's record of the flow.
  OutboundFlow* find(const FlowKey& key, uint32_t peer) const;

  OutboundFlow& add(const FlowKey& key, uint32_t peer);
  // Makes this the record that gets the flow's packets. False if another peer has taken the flow.
  bool put_first(OutboundFlow& flow);
  void erase(const OutboundFlow& flow);
  // Keeps the record a little longer, with no peer, for packets that the kernel has already taken.
  void retire(OutboundFlow& flow, Time now);
  void erase_retired(Time now);

  // Packets with these headers belong to a flow that has moved to another link, or no longer do.
  void add_alias(const FlowKey& key, OutboundFlow& flow) { entries_[key].moved = &flow; }
  void erase_alias(const FlowKey& key, const OutboundFlow& flow);

 private:
  struct Entry {
    std::unique_ptr<OutboundFlow> first;
    OutboundFlow* moved = nullptr;
  };

  static std::unique_ptr<OutboundFlow> unlink(Entry& entry, const OutboundFlow& flow);

  PrefetchList& prefetch_;
  tsl::robin_map<FlowKey, Entry, FlowKeyHash> entries_;
  RingQueue<std::pair<Time, const OutboundFlow*>> retired_;
};

}  // namespace fectun
