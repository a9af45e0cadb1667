// Joins the pieces of datagrams, in bounded memory.
#pragma once

#include <optional>
#include <vector>

#include "estimator/time.h"
#include "tunnel/base/address.h"

namespace fectun::wire {

class Reassembler {
 public:
  static constexpr size_t kMaxPending = 64;
  static constexpr size_t kMaxSize = 65535;
  static constexpr size_t kMaxPieces = 256;
  static constexpr Duration kTimeout = 3s;

  struct Fragment {
    FlowKey flow;
    uint64_t datagram = 0;  // tells apart the datagrams of `flow`
    size_t offset = 0;
    bool last = false;
    Bytes bytes;
  };

  // The whole datagram, if this completes it. It stays valid until the next call.
  std::optional<Bytes> add(const Fragment& fragment, Time now) {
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

  // How many pieces that datagram had.
  size_t pieces_joined() const { return pieces_joined_; }
  // Incomplete datagrams that had to make room for others.
  uint64_t evictions() const { return evictions_; }

 private:
  struct Pending {
    FlowKey flow;
    uint64_t datagram = 0;
    Time started = kLongAgo;
    size_t received = 0;
    std::optional<size_t> total;
    std::vector<std::pair<size_t, size_t>> ranges;
    std::vector<uint8_t> bytes;
  };

  Pending& find_or_start(const Fragment& fragment, Time now) {
    const auto is_live = [&](const Pending& pending) { return now < pending.started + kTimeout; };
    for (Pending& pending : pending_) {
      if (is_live(pending) && pending.datagram == fragment.datagram &&
          pending.flow == fragment.flow)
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

  std::vector<Pending> pending_;
  size_t pieces_joined_ = 0;
  uint64_t evictions_ = 0;
};

}  // namespace fectun::wire
