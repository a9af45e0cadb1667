// Notices a queue that grows as if our own extra bytes were filling it.
#pragma once

#include <array>
#include <optional>

#include "estimator/time.h"

namespace fectun::estimator {

// On a line that the calls alone would fit, the queue can grow no faster than the tunnel adds bytes
// to theirs. So it grows steadily, where a stall, a key frame or a new route comes as a step.
class QueueWatch {
 public:
  // Running counts of what has been sent.
  struct Bytes {
    double wire = 0;
    double plain = 0;  // what the calls' packets would have taken on the direct path
    double repair = 0;
  };
  struct Growth {
    double slope = 0;  // in seconds of queue a second
    Bytes lately;
  };

  // `delay` is a datagram's time on its way, plus some constant.
  void on_delay(Time sent, Duration delay, const Bytes& bytes, Time now);

  // Nothing unless the queue is long enough to matter, and still growing.
  std::optional<Growth> growth() const;
  // As far as it has grown steadily.
  Duration queue() const { return floor_ - base_; }
  // It takes a further queue of the same size to be reported again.
  void dismiss() { dismissed_ = queue(); }

 private:
  struct Sample {
    Time sent = kLongAgo;
    Duration delay{};
  };

  const Sample& back(size_t by) const { return samples_[(count_ - 1 - by) % samples_.size()]; }
  void start_over(Duration floor);

  std::array<Sample, 16> samples_{};
  size_t count_ = 0;
  size_t rising_ = 0;  // of the latest, since the queue was last empty
  Duration floor_{};   // the lesser of the last two
  Duration base_{};
  Duration dismissed_{};
  double noise_ = 0;        // the mean fall from one sample to the next, in seconds
  double usual_noise_ = 0;  // the same, over longer
  double credit_ = 0;       // the rise that our latest bytes could still explain, in seconds
  Bytes counted_;
  Bytes lately_;
  Time noted_ = kLongAgo;
};

}  // namespace fectun::estimator
