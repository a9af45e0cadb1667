// One deadline for each of many small ids: a binary heap that can move an entry.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "estimator/time.h"

namespace fectun {

class DeadlineQueue {
 public:
  // kNever cancels.
  void set(uint32_t id, Time deadline) {
    if (id >= positions_.size()) positions_.resize(id + 1, kAbsent);
    if (positions_[id] == kAbsent) {
      positions_[id] = static_cast<uint32_t>(heap_.size());
      heap_.push_back({kNever, id});
    }
    size_t position = positions_[id];
    while (position > 0 && deadline < heap_[(position - 1) / 2].deadline) {
      place(position, heap_[(position - 1) / 2]);
      position = (position - 1) / 2;
    }
    for (size_t child = 2 * position + 1; child < heap_.size(); child = 2 * position + 1) {
      if (child + 1 < heap_.size() && heap_[child + 1].deadline < heap_[child].deadline) ++child;
      if (heap_[child].deadline >= deadline) break;
      place(position, heap_[child]);
      position = child;
    }
    place(position, {deadline, id});
  }

  Time next() const { return heap_.empty() ? kNever : heap_.front().deadline; }

  // An id whose deadline has come. It stays due until it is set again.
  std::optional<uint32_t> due(Time now) const {
    return next() <= now ? std::optional(heap_.front().id) : std::nullopt;
  }

 private:
  struct Entry {
    Time deadline;
    uint32_t id;
  };
  static constexpr uint32_t kAbsent = ~0U;

  void place(size_t position, Entry entry) {
    heap_[position] = entry;
    positions_[entry.id] = static_cast<uint32_t>(position);
  }

  std::vector<Entry> heap_;
  std::vector<uint32_t> positions_;
};

}  // namespace fectun
