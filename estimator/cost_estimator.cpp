#include "estimator/cost_estimator.h"

#include <algorithm>
#include <cmath>

namespace fectun::estimator {
namespace {

// Doubling a flow's bytes must save this share of its packets.
constexpr double kPriceOfOverhead = 0.008;
constexpr double kSwitchMargin = 0.0005;
// The burst at hand, the bad stretch at hand, and the path's habits.
constexpr std::array<double, 3> kMemorySeconds{0.5, 5, 300};
constexpr std::array<double, 3> kMemoryWeight{0.25, 0.25, 0.5};
// A young flow's few losses are spread over at least this long, lest one of them pass for a trend.
constexpr double kLeastHistorySeconds = 20;

}  // namespace

CostEstimator::CostEstimator(int delay, double packets_per_second)
    : delay_(delay),
      newest_bit_(1U << (fec::kSubjectBit + delay)),
      chosen_{delay, 0, 0},
      observed_(static_cast<float>(kLeastHistorySeconds * packets_per_second)) {
  for (size_t i = 0; i < averages_.size(); ++i) {
    averages_[i].span = static_cast<float>(kMemorySeconds[i] * packets_per_second);
  }
}

void CostEstimator::inherit(const CostEstimator& other, int idle_packets) {
  for (size_t i = 0; i < averages_.size(); ++i) averages_[i].repaired = other.averages_[i].repaired;
  blank_ = other.blank_;
  observed_ = other.observed_;
  unaged_ = other.unaged_ + idle_packets;
  credited_ = true;
}

void CostEstimator::age() {
  const auto packets = static_cast<float>(unaged_);
  unaged_ = 0;
  observed_ += packets;
  if (blank_) return;
  const size_t count = fec::codes_with_delay(delay_).size();
  blank_ = true;
  for (Average& average : averages_) {
    const float kept = std::exp(-packets / std::min(average.span, observed_));
    for (size_t i = 0; i < count; ++i) average.repaired[i] *= kept;
    // The last code repairs whatever any does. Zeroing it in time also keeps denormals away.
    if (average.repaired[count - 1] < 1e-6F) {
      average.repaired.fill(0);
    } else {
      blank_ = false;
    }
  }
}

void CostEstimator::credit_repairs(RepairTable& table) {
  const RepairTable::CodeSet& repairing = table.repairing_codes(delay_, erased_);
  if (repairing.none()) return;
  age();
  const size_t count = fec::codes_with_delay(delay_).size();
  for (Average& average : averages_) {
    const float share = 1 / std::min(average.span, observed_);
    for (size_t i = 0; i < count; ++i) average.repaired[i] += repairing[i] ? share : 0;
  }
  credited_ = true;
  blank_ = false;
}

fec::Code CostEstimator::choose(double max_overhead, double price) {
  age();
  credited_ = false;
  fec::Code best{delay_, 0, 0};
  double best_worth = chosen_.protects() ? 0 : price * kSwitchMargin;
  size_t index = 0;
  for (const fec::Code& code : fec::codes_with_delay(delay_)) {
    if (blank_) break;
    double worth = code == chosen_ ? price * kSwitchMargin : 0;
    for (size_t i = 0; i < averages_.size(); ++i) {
      worth += kMemoryWeight[i] * averages_[i].repaired[index];
    }
    ++index;
    worth -= price * kPriceOfOverhead * code.overhead();
    if (worth > best_worth && code.overhead() <= max_overhead) {
      best = code;
      best_worth = worth;
    }
  }
  return chosen_ = best;
}

}  // namespace fectun::estimator
