#include "estimator/link_quality.h"

#include <algorithm>
#include <utility>

namespace fectun::estimator {
namespace {

// The first few are averaged, since a link that stands by is sampled seldom.
constexpr int kFirstSamples = 8;
// A stall only ever adds, so that average is not believed further than this above an early sample.
constexpr double kMostEarlyExcess = 5000;
// The quantiles move by this much a second: a share of the round trip, and some microseconds.
constexpr double kPaceShare = 1.0 / 16;
constexpr double kLeastPace = 2000;
constexpr double kRecentFall = 0.25;
constexpr double kHighQuantile = 0.9;
// A longer route is learnt in the end, though it looks like a spike that does not pass.
constexpr double kSpikeWeight = 0.125;

// A longer run of losses is an outage.
constexpr int kLongestBurst = 15;
// So that a link which has just come back does not still seem to be failing.
constexpr int kLongestRecentBurst = 6;
constexpr double kRecentGain = 1.0 / 32;
constexpr double kFailingLoss = 0.4;
constexpr double kFading = 0.999;

}  // namespace

void LinkQuality::on_round_trip(Duration sample, Duration since_last) {
  latest_ = static_cast<double>(sample.count());
  recent_ = std::max(latest_, recent_ + (latest_ - recent_) * kRecentFall);
  const bool is_spike = is_measured() && sample > round_trip() + kFailingDelay;
  const auto shift = [&](double change) {
    median_ += change;
    high_ += change;
  };
  const bool is_averaged = !is_spike && (samples_ < kFirstSamples || latest_ < median_ / 2);
  if (!is_spike && !is_well_measured()) ++samples_;
  if (is_averaged) shift((latest_ - median_) / std::min(samples_, kFirstSamples));
  if (!is_well_measured()) shift(std::min(latest_ + kMostEarlyExcess - median_, 0.0));
  if (is_averaged) return;
  const double step = std::min(to_seconds(since_last), 1.0) * (kLeastPace + kPaceShare * median_) *
                      (is_spike ? kSpikeWeight : 1);
  median_ += std::clamp(latest_ - median_, -step, step);
  high_ += std::clamp(latest_ - high_, -2 * (1 - kHighQuantile) * step, 2 * kHighQuantile * step);
  high_ = std::max(high_, median_);
}

void LinkQuality::on_datagram(bool lost) {
  if (lost && lost_in_a_row_ > kLongestBurst) return;
  if (lost_in_a_row_ < kLongestRecentBurst || !lost)
    recent_loss_ += ((lost ? 1 : 0) - recent_loss_) * kRecentGain;
  if (lost) {
    ++lost_in_a_row_;
    return;
  }
  const int run = std::exchange(lost_in_a_row_, 0);
  const int burst = run <= kLongestBurst ? run : 0;
  datagrams_ = kFading * datagrams_ + 1 + burst;
  lost_ = kFading * lost_ + burst;
}

bool LinkQuality::is_failing() const {
  return latest_ > median_ + static_cast<double>(kFailingDelay.count()) ||
         recent_loss_ > kFailingLoss;
}

}  // namespace fectun::estimator
