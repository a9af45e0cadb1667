// Calls send their packets in the same order every 20 ms, by when a busy host has dropped their
// state from its caches. So the memory that each packet used is noted, and the next time round it
// is fetched while the packet before is still being handled.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace fectun {

// It only prefetches the memory that it notes, so that may safely have been freed.
class PrefetchList {
 public:
  // The position in the list after a flow's latest packet.
  using Place = uint32_t;

  // Fetches what was noted after that place.
  void follow(Place place) const {
    if (steps_.empty()) return;
    for (Place ahead = 0; ahead < kAhead; ++ahead) {
      const Step& step = steps_[(place + ahead) % kSteps];
      for (size_t at = 0; at < step.size; at += kLine) __builtin_prefetch(step.start + at);
      if (step.size > 0) __builtin_prefetch(step.start + step.size - 1);
    }
    // Else GCC takes this function for one without effect, and drops it.
    asm volatile("");
  }

  void note(const void* start, size_t size) {
    if (size > 0 && !steps_.empty())
      steps_[end_++ % kSteps] = {static_cast<const char*>(start), size};
  }
  template <typename Object>
  void note(const Object& object) {
    note(&object, sizeof object);
  }
  Place end() const { return end_; }

  // It does nothing until there are many, since a few stay in the caches.
  void add_flow() {
    if (++flows_ >= kManyFlows) steps_.resize(kSteps);
  }
  void remove_flow() {
    if (--flows_ == 0) steps_ = std::vector<Step>();
  }

 private:
  struct Step {
    const char* start = nullptr;
    size_t size = 0;
  };

  static constexpr size_t kManyFlows = 64;
  static constexpr size_t kLine = 64;
  static constexpr Place kAhead = 8;
  static constexpr Place kSteps = 1 << 15;

  std::vector<Step> steps_;
  Place end_ = 0;
  size_t flows_ = 0;
};

}  // namespace fectun
