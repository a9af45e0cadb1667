#include "estimator/cadence.h"

#include <algorithm>
#include <numeric>
#include <span>

namespace fectun::estimator {
namespace {

// T rises once that many intervals overrun the budget by no more than the first share of it, and
// falls once they overrun it by the second. Between the two, a clock's drift changes nothing.
constexpr int kRiseWithin = 200;
constexpr int kFallBeyond = 50;

int64_t mean(std::span<const int32_t> gaps) {
  return std::accumulate(gaps.begin(), gaps.end(), int64_t{0}) / std::ssize(gaps);
}

// `gaps` are sorted. Pauses do not count, unless the flow is mostly pauses.
int64_t typical_gap(std::span<const int32_t> gaps, Duration budget) {
  const int32_t median = gaps[gaps.size() / 2];
  const std::span regular(std::ranges::lower_bound(gaps, median / 4),
                          std::ranges::upper_bound(gaps, median / 4 * 7));
  if (regular.size() * 4 >= gaps.size() * 3) return mean(regular);
  if (median > budget.count()) return median;
  return mean({gaps.begin(), std::ranges::upper_bound(gaps, budget.count())});
}

}  // namespace

void Cadence::set_budget(Duration budget) {
  budget_ = budget;
  delay_ = fitting_delay();
}

void Cadence::measure() {
  const auto gaps = std::span(gaps_).first(count_);
  std::ranges::sort(gaps);
  const Duration sample(std::max<int64_t>(typical_gap(gaps, budget_), 1));
  const bool same_rhythm = std::chrono::abs(sample - interval_) < interval_ / 10;
  // A first sample near the assumed 20 ms is more likely jitter than another rhythm.
  interval_ = same_rhythm ? interval_ + (sample - interval_) / 4 : sample;
  measured_ = true;
  count_ = 0;
  const bool overruns = delay_ * interval_ > budget_ + budget_ / kFallBeyond;
  if (overruns || fitting_delay() > delay_) delay_ = fitting_delay();
}

int Cadence::fitting_delay() const {
  return static_cast<int>(
      std::clamp<int64_t>((budget_ + budget_ / kRiseWithin) / interval_, 1, fec::kMaxDelay));
}

}  // namespace fectun::estimator
