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
  void set(uint32_t id, Time deadline);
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

  void place(size_t position, Entry entry);

  std::vector<Entry> heap_;
  std::vector<uint32_t> positions_;
};

}  // namespace fectun
