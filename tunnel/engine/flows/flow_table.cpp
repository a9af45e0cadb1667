#include "tunnel/engine/flows/flow_table.h"

namespace fectun {
namespace {

// Another program's large change to nftables can keep ours waiting for seconds.
constexpr Duration kRetirement = 10s;

}  // namespace

OutboundFlow* FlowTable::find(const FlowKey& key, uint32_t peer) const {
  const auto found = entries_.find(key);
  OutboundFlow* flow = found != entries_.end() ? found->second.first.get() : nullptr;
  while (flow != nullptr && flow->peer != peer) flow = flow->next.get();
  return flow;
}

OutboundFlow& FlowTable::add(const FlowKey& key, uint32_t peer) {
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

bool FlowTable::put_first(OutboundFlow& flow) {
  Entry& entry = entries_[flow.key];
  if (entry.first.get() == &flow) return true;
  if (entry.first->taken) return false;
  std::unique_ptr<OutboundFlow> record = unlink(entry, flow);
  std::swap(record->held, entry.first->held);
  record->next = std::move(entry.first);
  entry.first = std::move(record);
  return true;
}

void FlowTable::erase(const OutboundFlow& flow) {
  auto found = entries_.find(flow.key);
  unlink(found.value(), flow);
  if (!found->second.first && found->second.moved == nullptr) entries_.erase(found);
}

void FlowTable::retire(OutboundFlow& flow, Time now) {
  flow.peer = OutboundFlow::kNoPeer;
  retired_.push_back({now + kRetirement, &flow});
}

void FlowTable::erase_retired(Time now) {
  for (; !retired_.empty() && retired_.front().first <= now; retired_.pop_front())
    erase(*retired_.front().second);
}

void FlowTable::erase_alias(const FlowKey& key, const OutboundFlow& flow) {
  auto found = entries_.find(key);
  if (found == entries_.end() || found->second.moved != &flow) return;
  found.value().moved = nullptr;
  if (!found->second.first) entries_.erase(found);
}

std::unique_ptr<OutboundFlow> FlowTable::unlink(Entry& entry, const OutboundFlow& flow) {
  std::unique_ptr<OutboundFlow>* place = &entry.first;
  while (place->get() != &flow) place = &(*place)->next;
  std::unique_ptr<OutboundFlow> record = std::move(*place);
  *place = std::move(record->next);
  return record;
}

}  // namespace fectun
