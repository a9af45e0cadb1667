// What is usual for a link, so that what is not can be told.
#pragma once

#include "estimator/time.h"

namespace fectun::estimator {

// It follows quantiles, not means: a spike of a second must not make the next one look usual.
class LinkQuality {
 public:
  // An ack that is this much later than usual is no jitter, nor one that waited for a ride.
  static constexpr Duration kFailingDelay = 150ms;

  void on_round_trip(Duration sample, Duration since_last);
  void on_datagram(bool lost);

  bool is_measured() const { return samples_ > 0; }
  // More often than one stall can account for.
  bool is_well_measured() const { return samples_ >= kEarlySamples; }
  // The median round trip, and how much longer one in ten is.
  Duration round_trip() const { return Duration(static_cast<Duration::rep>(median_)); }
  Duration spread() const { return Duration(static_cast<Duration::rep>(high_ - median_)); }
  // The highest of the last few.
  Duration recent_round_trip() const { return Duration(static_cast<Duration::rep>(recent_)); }
  // Outages do not count: a link that has come back is as good as it was.
  double loss() const { return lost_ / datagrams_; }
  // By the acks that have come. Silence is for the caller to judge.
  bool is_failing() const;

 private:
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
