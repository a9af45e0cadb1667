#include "estimator/code_record.h"

#include <algorithm>

namespace fectun::estimator {
namespace {

// In losses: several clusters, and enough to see what a good code leaves.
constexpr double kCodeMemory = 500;
// Both in overhead. A change sends two codes' parity for a while, so it must gain this much.
constexpr double kCostOfChange = 0.03;
// And a lull in a cluster is no reason to drop this share of it.
constexpr double kCostOfWeakening = 0.4;

}  // namespace

void CodeRecord::add(const Hindsight& loss, size_t candidates, double weight) {
  ++version_;
  losses_ = std::min(losses_ + weight, kCodeMemory);
  const auto gain = static_cast<float>(std::min(weight / losses_, 1.0));
  const auto blend = [&](float& share, bool counts) {
    // The floor keeps denormals away.
    share = (share > 1e-6F ? share * (1 - gain) : 0) + (counts ? gain : 0);
  };
  const auto update = [&](Shares& shares, bool open) {
    blend(shares.open, open);
    for (size_t code = 0; code < candidates; ++code)
      blend(shares.repaired[code], open && loss.repairing[code]);
  };
  update(alone_, loss.fate == Fate::kLost);
  update(beside_copy_, loss.fate == Fate::kLost && !loss.last_copy_passes);
}

std::optional<size_t> CodeRecord::choose(std::span<const double> overheads, const Market& market,
                                         std::optional<size_t> in_use) const {
  // In packets lost, with the bytes at their price.
  const auto cost = [&](double overhead, double repaired, double repaired_beside_copy) {
    const double alone = market.risk * (alone_.open - repaired);
    const double copied = market.price + market.risk * (beside_copy_.open - repaired_beside_copy);
    return market.price * overhead + (market.has_copies ? std::min(alone, copied) : alone);
  };
  const double present = in_use ? overheads[*in_use] : 0;
  const auto cost_of_change = [&](double overhead) {
    return market.price * (overhead < present ? kCostOfWeakening * present : kCostOfChange);
  };
  std::optional<size_t> best;
  double least = cost(0, 0, 0) + (in_use ? cost_of_change(0) : 0);
  for (size_t code = 0; code < overheads.size(); ++code) {
    const double its = cost(overheads[code], alone_.repaired[code], beside_copy_.repaired[code]) +
                       (code == in_use ? 0 : cost_of_change(overheads[code]));
    if (its < least && overheads[code] <= market.max_overhead) {
      best = code;
      least = its;
    }
  }
  return best;
}

double CodeRecord::leaves(size_t code) const {
  return alone_.open > 0 ? 1 - alone_.repaired[code] / alone_.open : 1;
}

}  // namespace fectun::estimator
