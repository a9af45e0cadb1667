// Tells a flow's video packets from its speech, where one flow may hold both.
#pragma once

#include <algorithm>
#include <cstddef>

#include "estimator/time.h"

namespace fectun::estimator {

// Large packets are video if they keep coming faster than any speech. A handshake, a SIP message
// or 60 ms of G.711 is large too, and passes.
class VideoGate {
 public:
  static constexpr size_t kLargestSpeech = 400;

  // Returns whether it is video.
  bool on_packet(size_t size, Time now) {
    if (size <= kLargestSpeech) return false;
    clear_ =
        std::min(std::max(clear_, now) + kTimeOfByte * static_cast<int>(size), now + 2 * kBurst);
    return has_video(now);
  }
  bool has_video(Time now) const { return clear_ > now + kBurst; }

 private:
  static constexpr Duration kTimeOfByte = 80us;  // 100 kbit/s
  static constexpr Duration kBurst = 1s;

  Time clear_ = kLongAgo;  // when the large packets so far would have left, at that rate
};

}  // namespace fectun::estimator
