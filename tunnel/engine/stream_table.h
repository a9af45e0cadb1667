// A peer's flows in one direction: by id, with one timer and one memory account for all.
#pragma once

#include <memory>
#include <vector>

#include "tunnel/base/deadline_queue.h"
#include "tunnel/engine/peer_context.h"

namespace fectun {

template <typename Flow>
class StreamTable {
 public:
  StreamTable(const PeerContext& peer, PrefetchList& prefetch, Duration idle_timeout)
      : peer_(peer), prefetch_(prefetch), idle_timeout_(idle_timeout) {}

  Flow* find(wire::FlowId id) const { return id < slots_.size() ? slots_[id].flow.get() : nullptr; }

  Flow& insert(wire::FlowId id, std::unique_ptr<Flow> flow) {
    if (id >= slots_.size()) slots_.resize(id + 1);
    slots_[id].flow = std::move(flow);
    slots_[id].serial = ++inserted_;
    ++size_;
    prefetch_.add_flow();
    oldest_stray();
    newcomers_.push_back({id, inserted_});
    update(id, kNever);
    return *slots_[id].flow;
  }

  // The flow that should make way, if the table is full: one that sent a packet or two, and
  // stopped.
  std::optional<wire::FlowId> stray_to_evict(Time now) {
    const std::optional<wire::FlowId> id = is_full() ? oldest_stray() : std::nullopt;
    return id && now >= find(*id)->last_active() + kStraySilence ? id : std::nullopt;
  }

  // Logs the flow's summary.
  void erase(wire::FlowId id) {
    peer_.log(Severity::kInfo, slots_[id].flow->status().summary());
    footprint_ -= slots_[id].footprint;
    slots_[id] = {};
    --size_;
    prefetch_.remove_flow();
    timers_.set(id, kNever);
  }

  // Call before a flow handles a packet. The next flow's memory is then fetched meanwhile.
  void prefetch_next(wire::FlowId id) {
    Slot& slot = slots_[id];
    prefetch_.follow(slot.place);
    prefetch_.note(slot);
    slot.flow->list_memory(prefetch_);
    slot.place = prefetch_.end();
  }

  // Call after using a flow, with the time that it next needs attention.
  void update(wire::FlowId id, Time deadline) {
    Slot& slot = slots_[id];
    const size_t footprint = slot.flow->footprint();
    footprint_ += footprint - std::exchange(slot.footprint, footprint);
    // The idle timer is not moved with each packet: it fires, and is then set again.
    if (deadline == kNever && slot.awaits_idleness) return;
    slot.awaits_idleness = deadline == kNever;
    timers_.set(id, std::min(deadline, slot.flow->last_active() + idle_timeout_));
  }

  // attend(flow) returns the flow's next deadline. expire(id, flow) must erase it.
  template <typename Attend, typename Expire>
  void run_timers(Time now, Attend&& attend, Expire&& expire) {
    while (const std::optional<uint32_t> id = timers_.due(now)) {
      Slot& slot = slots_[*id];
      if (now >= slot.flow->last_active() + idle_timeout_) {
        expire(*id, *slot.flow);
      } else {
        slot.awaits_idleness = false;
        update(*id, attend(*slot.flow));
      }
    }
  }

  template <typename Visit>
  void for_each(Visit&& visit) const {
    for (wire::FlowId id = 0; id < slots_.size(); ++id) {
      if (slots_[id].flow) visit(id, *slots_[id].flow);
    }
  }

  Time next_deadline() const { return timers_.next(); }
  wire::FlowId id_limit() const { return static_cast<wire::FlowId>(slots_.size()); }
  size_t size() const { return size_; }
  bool is_full() const { return size_ >= peer_.engine.policy().max_flows || is_over_memory(); }
  bool is_over_memory() const { return footprint_ > kMaxBufferedBytes; }

 private:
  static constexpr uint64_t kStrayPackets = 2;
  static constexpr Duration kStraySilence = 200ms;

  struct Slot {
    std::unique_ptr<Flow> flow;
    uint64_t serial = 0;
    size_t footprint = 0;
    PrefetchList::Place place = 0;
    bool awaits_idleness = false;
  };

  std::optional<wire::FlowId> oldest_stray() {
    for (; !newcomers_.empty(); newcomers_.pop_front()) {
      const auto [id, serial] = newcomers_.front();
      if (slots_[id].serial == serial && find(id)->packets() <= kStrayPackets) return id;
    }
    return std::nullopt;
  }

  const PeerContext& peer_;
  PrefetchList& prefetch_;
  Duration idle_timeout_;
  std::vector<Slot> slots_;
  DeadlineQueue timers_;
  RingQueue<std::pair<wire::FlowId, uint64_t>> newcomers_;  // with their slots' serials
  uint64_t inserted_ = 0;
  size_t size_ = 0;
  size_t footprint_ = 0;
};

}  // namespace fectun
