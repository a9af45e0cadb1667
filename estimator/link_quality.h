// A link's usual round trip and loss, against which a fault shows.
#pragma once

#include <algorithm>
#include <utility>

#include "estimator/time.h"

namespace fectun::estimator {

// It follows quantiles, not means: a spike of a second must not make the next one look usual.
class LinkQuality {
 public:
  // An ack that is this much later than usual is neither jitter nor merely delayed by the peer.
  static constexpr Duration kFailingDelay = 150ms;

  void on_round_trip(Duration sample, Duration since_last) {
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
    const double step = std::min(to_seconds(since_last), 1.0) *
                        (kLeastPace + kPaceShare * median_) * (is_spike ? kSpikeWeight : 1);
    median_ += std::clamp(latest_ - median_, -step, step);
    high_ += std::clamp(latest_ - high_, -2 * (1 - kHighQuantile) * step, 2 * kHighQuantile * step);
    high_ = std::max(high_, median_);
  }

  void on_datagram(bool lost) {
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

  bool is_measured() const { return samples_ > 0; }
  // Whether it has enough samples that one stall cannot have skewed them.
  bool is_well_measured() const { return samples_ >= kEarlySamples; }
  // The median round trip, and how much longer one in ten is.
  Duration round_trip() const { return Duration(static_cast<Duration::rep>(median_)); }
  Duration spread() const { return Duration(static_cast<Duration::rep>(high_ - median_)); }
  // The highest of the last few.
  Duration recent_round_trip() const { return Duration(static_cast<Duration::rep>(recent_)); }
  // Outages do not count: a link that has come back is as good as it was.
  double loss() const { return lost_ / datagrams_; }
  // Of the last few dozen datagrams.
  double recent_loss() const { return recent_loss_; }
  // By the acks that have come. Silence is for the caller to judge.
  bool is_failing() const {
    return latest_ > median_ + static_cast<double>(kFailingDelay.count()) ||
           recent_loss_ > kFailingLoss;
  }

 private:
  // The first few are averaged, since a link that stands by is sampled seldom.
  static constexpr int kFirstSamples = 8;
  // A stall only lengthens a sample, so that average is capped at this much above any early one.
  static constexpr double kMostEarlyExcess = 5000;
  // The quantiles move by this much a second: a share of the round trip, and some microseconds.
  static constexpr double kPaceShare = 1.0 / 16;
  static constexpr double kLeastPace = 2000;
  static constexpr double kRecentFall = 0.25;
  static constexpr double kHighQuantile = 0.9;
  // A longer route is learnt in the end, though it looks like a spike that does not pass.
  static constexpr double kSpikeWeight = 0.125;

  // A longer run of losses is an outage.
  static constexpr int kLongestBurst = 15;
  // So that a link which has just come back does not still seem to be failing.
  static constexpr int kLongestRecentBurst = 6;
  static constexpr double kRecentGain = 1.0 / 32;
  static constexpr double kFailingLoss = 0.4;
  static constexpr double kFading = 0.999;

  static constexpr int kEarlySamples = 16;
  // A link starts as if it had long been clean, so that one early burst does not unseat it.
  static constexpr double kBenefitOfDoubt = 1000;

  int samples_ = 0;
  double median_ = 0;  // these four in microseconds
  double high_ = 0;
  double latest_ = 0;
  double recent_ = 0;
  int lost_in_a_row_ = 0;
  double recent_loss_ = 0;
  double datagrams_ = kBenefitOfDoubt;
  double lost_ = 0;
};

}  // namespace fectun::estimator
