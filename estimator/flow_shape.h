// Tells a flow's kind from its timing and sizes alone.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "estimator/time.h"

namespace fectun::estimator {

class FlowShape {
 public:
  void on_packet(size_t size, Time now);

  // Large packets of varied sizes, or in bursts. Speech is small, and raw audio keeps one size and
  // beat.
  bool is_video() const { return video_; }
  // Many of its packets leave together, so a count of them is no measure of time.
  bool is_bursty() const { return bursty_; }
  double mean_size() const { return mean_size_; }
  // Of the last 10 to 20 s.
  size_t largest() const { return std::max(largest_, largest_before_); }
  // The time that the flow takes, on average, for so many bytes.
  Duration time_for(double bytes) const;
  // Those of the latest packet's burst that came before it.
  size_t bytes_ahead() const { return burst_bytes_ - last_size_; }

 private:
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
