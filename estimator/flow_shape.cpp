#include "estimator/flow_shape.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace fectun::estimator {
namespace {

// Several frames of the fastest video, and a few seconds of speech.
constexpr int kPacketsAveraged = 256;
// Fewer may be a voice's first packets, held up and sent together.
constexpr int kPacketsToJudge = 8;
// No audio codec sends this often, so packets this close belong to one frame.
constexpr Duration kBurstGap = 2ms;
// A longer gap is a pause, and says nothing of the rate.
constexpr Duration kLongestGap = 200ms;
// Frames of two packets have a half.
constexpr double kBurstyShare = 0.35;
// Above 40 ms of G.711, the largest of common speech.
constexpr double kVideoSize = 400;
// From one packet to the next, over the mean size.
constexpr double kVideoChange = 0.1;
// A kind holds until its sign has fallen to this share, so that a flow near a bound keeps to one.
constexpr double kKindHysteresis = 0.7;
constexpr Duration kLargestMemory = 10s;

bool exceeds(double value, double bound, bool did) {
  return value > bound * (did ? kKindHysteresis : 1);
}

}  // namespace

void FlowShape::on_packet(size_t size, Time now) {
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

Duration FlowShape::time_for(double bytes) const {
  return Duration(std::llround(mean_gap_ * bytes / std::max(mean_size_, 1.0)));
}

}  // namespace fectun::estimator
