// How long a proof waits for its answers: the worse the path, the longer.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "estimator/time.h"

namespace fectun {

// It learns only from acks and answers, so probes that have ceased to reach the peer, on a path
// that is otherwise good, cannot make it wait for them.
class Patience {
 public:
  // Of the tunnel's latest datagrams.
  void on_loss(double share, Time now) {
    loss_ = std::max(share, loss_ * kept_after(now - std::exchange(noted_, now), kMemory));
  }

  // For the probes of flows that are in the tunnel.
  void on_probe() { unanswered_ = std::min(unanswered_ + 1, kMostCounted); }
  void on_answer() {
    probes_per_answer_ += (std::exchange(unanswered_, 0) - probes_per_answer_) * kGain;
  }

  // How many probes it takes for one answer, each of which needs three packets to arrive.
  double probes_per_answer() const {
    const double arriving = 1 - std::min(loss_, kMostLoss);
    return std::max({1 / (arriving * arriving * arriving), probes_per_answer_, 1.0});
  }

  // After this many in a row, chance is no longer to blame.
  double probes_to_give_up() const {
    return std::log(kChanceOfError) / std::log(std::max(1 - 1 / probes_per_answer(), 1e-3));
  }

 private:
  static constexpr Duration kMemory = 20s;
  static constexpr double kMostLoss = 0.7;
  static constexpr double kChanceOfError = 1e-4;
  // One outage must not pass for a bad path.
  static constexpr int kMostCounted = 16;
  static constexpr double kGain = 1.0 / 32;

  double loss_ = 0;
  Time noted_ = kLongAgo;
  int unanswered_ = 0;
  double probes_per_answer_ = 1;
};

}  // namespace fectun
