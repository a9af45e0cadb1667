// A flow's repair bytes against its payload bytes, over the last 10 seconds.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "estimator/time.h"

namespace fectun::estimator {

// Payload is counted over a little less than 10 seconds and repair over a little more, so that
// the cap holds for every window, wherever it falls among the buckets.
class OverheadMeter {
 public:
  void add_payload(size_t size, Time now) {
    advance(now);
    current_.payload += static_cast<uint32_t>(size);
  }
  void add_repair(size_t size) { current_.repair += static_cast<uint32_t>(size); }

  // The latest spending, over what `cap` could keep up for kHorizon.
  double strain(double cap, Time now) {
    const double funds = credit(cap, now) + returning();
    const Duration lately = 2 * kBucket - (current_end_ - now);
    const double spent = past_[(oldest_ + kBuckets - 1) % kBuckets].repair + current_.repair;
    return spent * ratio(kHorizon, lately) / std::max(funds, 1.0);
  }

  // Spent bytes that the cap will give back within kHorizon.
  double returning() const { return static_cast<double>(expiring_repair_); }
  bool is_unspent() const { return past_repair_ + current_.repair == 0; }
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
  // For as long as a bad stretch is likely to go on.
  static constexpr Duration kHorizon = 3s;

  void advance(Time now) {
    if (now >= current_end_ + kBucket * static_cast<int>(kBuckets)) {
      *this = {};
      current_end_ = now + kBucket;
    }
    for (; now >= current_end_; current_end_ += kBucket) {
      Bucket& oldest = past_[oldest_];
      oldest_ = (oldest_ + 1) % kBuckets;
      const int64_t expired = oldest.repair;
      past_repair_ += current_.repair - expired;
      past_payload_ += int64_t{current_.payload} - past_[oldest_].payload;
      oldest = current_;
      expiring_repair_ +=
          int64_t{past_[(oldest_ + kHorizon / kBucket - 1) % kBuckets].repair} - expired;
      current_ = {};
    }
  }

  Time current_end_ = kLongAgo;
  Bucket current_;
  int64_t past_payload_ = 0;  // without the oldest bucket
  int64_t past_repair_ = 0;
  int64_t expiring_repair_ = 0;  // within kHorizon
  size_t oldest_ = 0;
  std::array<Bucket, kBuckets> past_{};
};

}  // namespace fectun::estimator
