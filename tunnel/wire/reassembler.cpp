#include "tunnel/wire/reassembler.h"

namespace fectun::wire {

std::optional<Bytes> Reassembler::add(const Fragment& fragment, Time now) {
  const size_t end = fragment.offset + fragment.bytes.size();
  if (fragment.bytes.empty() || end > kMaxSize) return std::nullopt;
  Pending& pending = find_or_start(fragment, now);
  const bool overlaps = std::ranges::any_of(pending.ranges, [&](const auto& range) {
    return fragment.offset < range.second && range.first < end;
  });
  if (overlaps || pending.ranges.size() == kMaxPieces) return std::nullopt;

  pending.ranges.emplace_back(fragment.offset, end);
  pending.received += fragment.bytes.size();
  if (end > pending.bytes.size()) pending.bytes.resize(end);
  std::ranges::copy(fragment.bytes, &pending.bytes[fragment.offset]);
  if (fragment.last) pending.total = end;
  if (pending.total != pending.received || pending.total != pending.bytes.size())
    return std::nullopt;
  pending.started = kLongAgo;
  pieces_joined_ = pending.ranges.size();
  return pending.bytes;
}

Reassembler::Pending& Reassembler::find_or_start(const Fragment& fragment, Time now) {
  const auto is_live = [&](const Pending& pending) { return now < pending.started + kTimeout; };
  for (Pending& pending : pending_) {
    if (is_live(pending) && pending.datagram == fragment.datagram && pending.flow == fragment.flow)
      return pending;
  }
  auto slot = std::ranges::min_element(pending_, {}, &Pending::started);
  if (pending_.size() < kMaxPending && (slot == pending_.end() || is_live(*slot))) {
    slot = pending_.emplace(pending_.end());
  }
  if (is_live(*slot)) ++evictions_;
  slot->flow = fragment.flow;
  slot->datagram = fragment.datagram;
  slot->started = now;
  slot->received = 0;
  slot->total.reset();
  slot->ranges.clear();
  slot->bytes.clear();
  return *slot;
}

}  // namespace fectun::wire
