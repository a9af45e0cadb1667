// Limits what a relay carries for one peer in one direction.
#pragma once

#include <algorithm>
#include <cstdint>

#include "estimator/video_gate.h"

namespace fectun {

class RateLimit {
 public:
  // `rate` is in bits a second. Large packets get only half of the burst, so that video or bulk at
  // the limit leaves room for speech.
  bool allows(size_t size, uint64_t rate, Time now) {
    const double bytes_a_second = static_cast<double>(rate) / 8;
    debt_ = std::max(debt_ - bytes_a_second * to_seconds(now - last_), 0.0);
    last_ = now;
    const double burst = bytes_a_second * to_seconds(kBurst);
    if (debt_ > (size > estimator::VideoGate::kLargestSpeech ? burst / 2 : burst)) return false;
    debt_ += static_cast<double>(size + kHeaderBytes);
    return true;
  }

 private:
  static constexpr Duration kBurst = 500ms;
  static constexpr size_t kHeaderBytes = 48;

  double debt_ = 0;
  Time last_ = kLongAgo;
};

}  // namespace fectun
