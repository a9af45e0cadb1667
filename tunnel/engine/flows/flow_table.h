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
  OutboundFlow* find(const FlowKey& key, uint32_t peer) const {
    const auto found = entries_.find(key);
    OutboundFlow* flow = found != entries_.end() ? found->second.first.get() : nullptr;
    while (flow != nullptr && flow->peer != peer) flow = flow->next.get();
    return flow;
  }

  OutboundFlow& add(const FlowKey& key, uint32_t peer) {
    std::unique_ptr<OutboundFlow>& first = entries_[key].first;
    std::unique_ptr<OutboundFlow>& place =
        first && first->peer != OutboundFlow::kNoPeer ? first->next : first;
    auto flow = std::make_unique<OutboundFlow>();
    flow->key = key;
    flow->peer = peer;
    flow->next = std::move(place);
    place = std::move(flow);
    return *place;
  }

  // Makes this the record that gets the flow's packets. False if another peer has taken the flow.
  bool put_first(OutboundFlow& flow) {
    Entry& entry = entries_[flow.key];
    if (entry.first.get() == &flow) return true;
    if (entry.first->taken()) return false;
    std::unique_ptr<OutboundFlow> record = unlink(entry, flow);
    std::swap(record->held, entry.first->held);
    record->next = std::move(entry.first);
    entry.first = std::move(record);
    return true;
  }

  void erase(const OutboundFlow& flow) {
    auto found = entries_.find(flow.key);
    unlink(found.value(), flow);
    if (!found->second.first && found->second.moved == nullptr) entries_.erase(found);
  }

  // Keeps the record a little longer, with no peer, for packets that the kernel has already taken.
  void retire(OutboundFlow& flow, Time now) {
    flow.peer = OutboundFlow::kNoPeer;
    retired_.push_back({now + kRetirement, &flow});
  }

  void erase_retired(Time now) {
    for (; !retired_.empty() && retired_.front().first <= now; retired_.pop_front())
      erase(*retired_.front().second);
  }

  // Packets with these headers belong to a flow that has moved to another link, or no longer do.
  void add_alias(const FlowKey& key, OutboundFlow& flow) { entries_[key].moved = &flow; }
  void erase_alias(const FlowKey& key, const OutboundFlow& flow) {
    auto found = entries_.find(key);
    if (found == entries_.end() || found->second.moved != &flow) return;
    found.value().moved = nullptr;
    if (!found->second.first) entries_.erase(found);
  }

 private:
  // Another program's large change to nftables can keep ours waiting for seconds.
  static constexpr Duration kRetirement = 10s;

  struct Entry {
    std::unique_ptr<OutboundFlow> first;
    OutboundFlow* moved = nullptr;
  };

  static std::unique_ptr<OutboundFlow> unlink(Entry& entry, const OutboundFlow& flow) {
    std::unique_ptr<OutboundFlow>* place = &entry.first;
    while (place->get() != &flow) place = &(*place)->next;
    std::unique_ptr<OutboundFlow> record = std::move(*place);
    *place = std::move(record->next);
    return record;
  }

  PrefetchList& prefetch_;
  tsl::robin_map<FlowKey, Entry, FlowKeyHash> entries_;
  RingQueue<std::pair<Time, const OutboundFlow*>> retired_;
};

}  // namespace fectun
