// Tells a flow's kind from its timing and sizes alone.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "estimator/time.h"

namespace fectun::estimator {

class FlowShape {
 public:
  void on_packet(size_t size, Time now) {
    const Duration gap = std::min(now - std::exchange(last_, now), kLongestGap);
    const auto before = static_cast<double>(std::exchange(last_size_, size));
    burst_bytes_ = size + (gap < kBurstGap ? burst_bytes_ : 0);
    if (now >= largest_since_ + kLargestMemory) {
      largest_before_ = std::exchange(largest_, 0);
      largest_since_ = now;
    }
    largest_ = std::max(largest_, size);

    packets_ = std::min(packets_ + 1, kPacketsAveraged);
    const double gain = 1.0 / packets_;
    mean_size_ += (static_cast<double>(size) - mean_size_) * gain;
    mean_gap_ += (static_cast<double>(gap.count()) - mean_gap_) * gain;
    if (packets_ == 1) return;
    mean_change_ += (std::abs(static_cast<double>(size) - before) - mean_change_) * gain;
    burst_share_ += ((gap < kBurstGap ? 1 : 0) - burst_share_) * gain;
    if (packets_ < kPacketsToJudge) return;
    bursty_ = exceeds(burst_share_, kBurstyShare, bursty_);
    video_ = exceeds(mean_size_, kVideoSize, video_) &&
             (bursty_ || exceeds(mean_change_, kVideoChange * mean_size_, video_));
  }

  // Large packets of varied sizes, or in bursts. Speech is small, and raw audio keeps one size and
  // beat.
  bool is_video() const { return video_; }
  // Many of its packets leave together, so a count of them is no measure of time.
  bool is_bursty() const { return bursty_; }
  double mean_size() const { return mean_size_; }
  // Of the last 10 to 20 s.
  size_t largest() const { return std::max(largest_, largest_before_); }
  // The time that the flow takes, on average, for so many bytes.
  Duration time_for(double bytes) const {
    return Duration(std::llround(mean_gap_ * bytes / std::max(mean_size_, 1.0)));
  }

  // Those of the latest packet's burst that came before it.
  size_t bytes_ahead() const { return burst_bytes_ - last_size_; }

 private:
  // Several frames of the fastest video, and a few seconds of speech.
  static constexpr int kPacketsAveraged = 256;
  // Fewer may be a voice's first packets, held up and sent together.
  static constexpr int kPacketsToJudge = 8;
  // No audio codec sends this often, so packets this close belong to one frame.
  static constexpr Duration kBurstGap = 2ms;
  // A longer gap is a pause, and says nothing of the rate.
  static constexpr Duration kLongestGap = 200ms;
  // The share of packets that follow another at once. With two packets a frame, it is a half.
  static constexpr double kBurstyShare = 0.35;
  // Above 40 ms of G.711, the largest of common speech.
  static constexpr double kVideoSize = 400;
  // From one packet to the next, over the mean size.
  static constexpr double kVideoChange = 0.1;
  // A flow keeps its kind until the measure falls to this share of the bound, so that it does not
  // flap.
  static constexpr double kKindHysteresis = 0.7;
  static constexpr Duration kLargestMemory = 10s;

  static bool exceeds(double value, double bound, bool did) {
    return value > bound * (did ? kKindHysteresis : 1);
  }

  Time last_ = kLongAgo;
  Time largest_since_ = kLongAgo;
  size_t last_size_ = 0;
  size_t burst_bytes_ = 0;
  size_t largest_ = 0;
  size_t largest_before_ = 0;
  int packets_ = 0;
  double mean_size_ = 0;
  double mean_change_ = 0;
  double mean_gap_ = 0;  // in microseconds
  double burst_share_ = 0;
  bool video_ = false;
  bool bursty_ = false;
};

}  // namespace fectun::estimator
