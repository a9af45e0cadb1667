// The paper's estimators: Algorithm 1, its interleaved form, and the MDS baseline.
#pragma once

#include <cstdint>

#include "fec/code.h"

namespace fectun::estimator {

// Algorithm 1: a code that covers every repairable window of T + 1 packets seen so far.
class WorstWindow {
 public:
  explicit WorstWindow(fec::Code start) : code_(start), most_losses_(start.burst) {}

  // `window` holds one bit for each of the last T + 1 packets, set for a loss.
  void observe(uint32_t window);
  fec::Code code() const { return code_; }

 private:
  fec::Code code_;
  int most_losses_;  // N_max
};

// A new WorstWindow starts every `period` packets; each answers during its second period.
class ConservativeEstimator {
 public:
  // `start` gives T, and the code to begin from.
  ConservativeEstimator(fec::Code start, int period);

  void observe(bool lost);
  void set_period(int period) { period_ = period; }
  fec::Code code() const { return answering_.code(); }

 private:
  WorstWindow answering_;
  WorstWindow learning_;
  uint32_t window_ = 0;
  int period_;
  int age_ = 0;
  bool first_period_ = true;
};

// The MDS code (B = N) of the highest rate that is no higher than that of `code`.
fec::Code mds_equivalent(fec::Code code);

}  // namespace fectun::estimator
