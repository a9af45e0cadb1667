#include "estimator/copy_record.h"

#include <algorithm>
#include <utility>

namespace fectun::estimator {
namespace {

// Both in packets saved: enough to know the ratio to a tenth, and to a third.
constexpr float kCopyMemory = 100;
constexpr double kCopyPriorWeight = 10;
// A link that is down this much of the time comes back only for moments.
constexpr double kHeavyLoss = 0.25;

}  // namespace

CopyRecord::Kind CopyRecord::kind_of(double left, Duration silence, double recent_loss,
                                     bool copied_before) {
  const size_t stage = std::ranges::lower_bound(kStageEnds, left) - kStageEnds.begin();
  const size_t moment = stage * Bursts::kSilenceClasses + Bursts::class_of(silence);
  return static_cast<Kind>(moment * 4 + (recent_loss > kHeavyLoss ? 2 : 0) +
                           (copied_before ? 1 : 0));
}

double CopyRecord::corrected(Kind kind, double saves) const {
  const Account& account = accounts_[kind];
  return saves * (account.saved + kCopyPriorWeight) / (account.expected + kCopyPriorWeight);
}

bool CopyRecord::expect(Kind kind, double saves, Time now) {
  Account& account = accounts_[kind];
  const auto slot = static_cast<uint32_t>(now.time_since_epoch() / Bursts::kSlot);

  if (std::exchange(account.slot, slot) == slot) return false;
  account.expected += static_cast<float>(saves);
  if (account.expected > kCopyMemory) account = {account.expected / 2, account.saved / 2, slot};
  return true;
}

}  // namespace fectun::estimator
