// A flow's repair bytes against its payload bytes, over the last 10 seconds.
#pragma once

#include <array>
#include <cstdint>

#include "tunnel/base/time.h"

namespace fectun {

// Payload is counted over a little less than 10 seconds and repair over a little more, so that
// the cap holds for every window, wherever it falls among the buckets.
class OverheadMeter {
 public:
  void add_payload(size_t size, Time now) {
    advance(now);
    current_.payload += static_cast<uint32_t>(size);
  }
  void add_repair(size_t size) { current_.repair += static_cast<uint32_t>(size); }

  double payload() const { return static_cast<double>(past_payload_ + current_.payload); }

  // The repair bytes that may still be sent under a finite `cap`.
  double credit(double cap, Time now) {
    advance(now);
    return cap * payload() - static_cast<double>(past_repair_ + current_.repair);
  }

 private:
  struct Bucket {
    uint32_t payload = 0;
    uint32_t repair = 0;
  };
  static constexpr Duration kBucket = 250ms;
  static constexpr size_t kBuckets = 40;

  void advance(Time now) {
    if (now >= current_end_ + kBucket * static_cast<int>(kBuckets)) {
      *this = {};
      current_end_ = now + kBucket;
    }
    for (; now >= current_end_; current_end_ += kBucket) {
      Bucket& oldest = past_[oldest_];
      oldest_ = (oldest_ + 1) % kBuckets;
      past_repair_ += int64_t{current_.repair} - oldest.repair;
      past_payload_ += int64_t{current_.payload} - past_[oldest_].payload;
      oldest = current_;
      current_ = {};
    }
  }

  Time current_end_ = kLongAgo;
  Bucket current_;
  int64_t past_payload_ = 0;  // without the oldest bucket
  int64_t past_repair_ = 0;
  size_t oldest_ = 0;
  std::array<Bucket, kBuckets> past_{};
};

}  // namespace fectun
