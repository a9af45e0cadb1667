// A peer's flows in one direction, by the ids that they have in the tunnel. They share one timer
// and one memory limit.
#pragma once

#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "tunnel/base/deadline_queue.h"
#include "tunnel/base/prefetch_list.h"
#include "tunnel/base/ring_queue.h"

namespace fectun {

// Past this, flows go unprotected. A voice flow takes about 10 KiB.
inline constexpr size_t kMaxBufferedBytes = size_t{256} << 20;

template <typename Flow>
class SlotTable {
 public:
  SlotTable(PrefetchList& prefetch, Duration idle_timeout)
      : prefetch_(prefetch), idle_timeout_(idle_timeout) {}

  void set_max_flows(size_t max_flows) { max_flows_ = max_flows; }

  Flow* find(uint32_t id) const { return id < slots_.size() ? slots_[id].flow.get() : nullptr; }

  Flow& insert(uint32_t id, std::unique_ptr<Flow> flow) {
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
  std::optional<uint32_t> stray_to_evict(Time now) {
    const std::optional<uint32_t> id = is_full() ? oldest_stray() : std::nullopt;
    return id && now >= find(*id)->last_active() + kStraySilence ? id : std::nullopt;
  }

  void erase(uint32_t id) {
    footprint_ -= slots_[id].footprint;
    slots_[id] = {};
    --size_;
    prefetch_.remove_flow();
    timers_.set(id, kNever);
  }

  // Call before a flow handles a packet. The next flow's memory is then fetched meanwhile.
  void prefetch_next(uint32_t id) {
    Slot& slot = slots_[id];
    prefetch_.follow(slot.place);
    prefetch_.note(slot);
    slot.flow->note_for_prefetch(prefetch_);
    slot.place = prefetch_.end();
  }

  // Call after using a flow, with the time that it next needs attention.
  void update(uint32_t id, Time deadline) {
    Slot& slot = slots_[id];
    const size_t footprint = slot.flow->footprint();
    footprint_ += footprint - std::exchange(slot.footprint, footprint);
    // The idle timer is not moved with each packet: it fires, and is then set again.
    if (deadline == kNever && slot.awaits_idleness) return;
    slot.awaits_idleness = deadline == kNever;
    timers_.set(id, std::min(deadline, slot.flow->last_active() + idle_timeout_));
  }

  // attend(flow) returns the flow's next deadline. expire(flow) must erase it.
  template <typename Attend, typename Expire>
  void run_timers(Time now, Attend&& attend, Expire&& expire) {
    while (const std::optional<uint32_t> id = timers_.due(now)) {
      Slot& slot = slots_[*id];
      if (now >= slot.flow->last_active() + idle_timeout_) {
        expire(*slot.flow);
      } else {
        slot.awaits_idleness = false;
        update(*id, attend(*slot.flow));
      }
    }
  }

  template <typename Visit>
  void for_each(Visit&& visit) const {
    for (uint32_t id = 0; id < slots_.size(); ++id) {
      if (slots_[id].flow) visit(*slots_[id].flow);
    }
  }

  Time next_deadline() const { return timers_.next(); }
  uint32_t id_limit() const { return static_cast<uint32_t>(slots_.size()); }
  size_t size() const { return size_; }
  bool is_full() const { return size_ >= max_flows_ || is_over_memory(); }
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

  std::optional<uint32_t> oldest_stray() {
    for (; !newcomers_.empty(); newcomers_.pop_front()) {
      const auto [id, serial] = newcomers_.front();
      if (slots_[id].serial == serial && find(id)->packets() <= kStrayPackets) return id;
    }
    return std::nullopt;
  }

  PrefetchList& prefetch_;
  Duration idle_timeout_;
  std::vector<Slot> slots_;
  DeadlineQueue timers_;
  RingQueue<std::pair<uint32_t, uint64_t>> newcomers_;  // with their slots' serials
  uint64_t inserted_ = 0;
  size_t size_ = 0;
  size_t max_flows_ = 0;
  size_t footprint_ = 0;
};

}  // namespace fectun
