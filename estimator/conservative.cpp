#include "estimator/conservative.h"

#include <algorithm>
#include <bit>

#include "fec/solver.h"

namespace fectun::estimator {
namespace {

// Exact, so that ties fall as the paper orders them. An impossible code has rate 0.
bool faster(fec::Code a, fec::Code b) {
  if (!a.valid() || !b.valid()) return a.valid();
  return a.data_symbols() * b.length() > b.data_symbols() * a.length();
}

}  // namespace

void WorstWindow::observe(uint32_t window) {
  if (window == 0) return;
  const int delay = code_.delay;
  const int weight = std::popcount(window);
  const int span = 32 - std::countl_zero(window) - std::countr_zero(window);
  most_losses_ = std::max(most_losses_, weight);
  if (weight == delay + 1) return;

  const int random = std::max(weight, code_.random);
  const fec::Code more_random{delay, std::max(code_.burst, random), random};
  const fec::Code mds{delay, most_losses_, most_losses_};
  fec::Code best{delay, std::max(span, code_.burst), std::max(code_.random, 1)};
  if (faster(more_random, best)) best = more_random;
  if (faster(mds, best)) best = mds;
  code_ = best;
}

ConservativeEstimator::ConservativeEstimator(fec::Code start, int period)
    : answering_(start), learning_({start.delay, 0, 0}), period_(period) {}

void ConservativeEstimator::observe(bool lost) {
  const int delay = code().delay;
  if (age_ >= period_) {
    // The first window has no predecessor, so it answers for two periods.
    if (!first_period_) answering_ = learning_;
    learning_ = WorstWindow({delay, 0, 0});
    first_period_ = false;
    age_ = 0;
  }
  ++age_;
  window_ = (window_ << 1 | (lost ? 1 : 0)) & fec::low_bits(delay + 1);
  answering_.observe(window_);
  learning_.observe(window_);
}

fec::Code mds_equivalent(fec::Code code) {
  if (!code.protects()) return code;
  fec::Code mds{code.delay, 1, 1};
  while (faster(mds, code)) mds = {code.delay, mds.burst + 1, mds.random + 1};
  return mds;
}

}  // namespace fectun::estimator
