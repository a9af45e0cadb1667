// Notices a loop that is never held up for long, and yet cannot empty its queues.
#pragma once

#include <algorithm>
#include <utility>

#include "estimator/time.h"

namespace fectun {

class Backlog {
 public:
  void on_input() { ++inputs_; }

  // For how long every batch has been full. That is told in steps, and is 0 between them.
  Duration after_batch(Time now) {
    full_since_ = std::exchange(inputs_, 0) >= kFullBatch ? std::min(full_since_, now) : kNever;
    return now >= full_since_ + kStep ? now - std::exchange(full_since_, now) : Duration{};
  }

 private:
  // The least that any back end reads at once.
  static constexpr size_t kFullBatch = 128;
  static constexpr Duration kStep = 250ms;

  size_t inputs_ = 0;
  Time full_since_ = kNever;
};

}  // namespace fectun
