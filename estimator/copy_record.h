// How copies have really done on a path, against what was expected of them.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "estimator/bursts.h"

namespace fectun::estimator {

// Whether a copy saves its packet depends on the later copies, which is hard to predict. But it can
// be seen afterwards for every occasion, whether or not a copy was sent, so predictions are
// corrected.
class CopyRecord {
 public:
  using Kind = uint8_t;
  static constexpr Kind kUnrecorded = 255;

  // `left` is the share of the budget that remains.
  static Kind kind_of(double left, Duration silence, double recent_loss, bool copied_before) {
    const size_t stage = std::ranges::lower_bound(kStageEnds, left) - kStageEnds.begin();
    const size_t moment = stage * Bursts::kSilenceClasses + Bursts::class_of(silence);
    return static_cast<Kind>(moment * 4 + (recent_loss > kHeavyLoss ? 2 : 0) +
                             (copied_before ? 1 : 0));
  }

  // The expectation, corrected by how those of its kind have turned out.
  double corrected(Kind kind, double saves) const {
    const Account& account = accounts_[kind];
    return saves * (account.saved + kCopyPriorWeight) / (account.expected + kCopyPriorWeight);
  }

  // Returns whether it is recorded. Only one of a kind in each slot is, since a trunk's copies
  // share their fate, and would crowd out all but the last outage.
  bool expect(Kind kind, double saves, Time now) {
    Account& account = accounts_[kind];
    const auto slot = static_cast<uint32_t>(now.time_since_epoch() / Bursts::kSlot);

    if (std::exchange(account.slot, slot) == slot) return false;
    account.expected += static_cast<float>(saves);
    if (account.expected > kCopyMemory) account = {account.expected / 2, account.saved / 2, slot};
    return true;
  }

  void on_saved(Kind kind) {
    if (kind != kUnrecorded) ++accounts_[kind].saved;
  }

 private:
  // In packets saved: the memory, which gives the ratio to a tenth, and the prior's weight.
  static constexpr float kCopyMemory = 100;
  static constexpr double kCopyPriorWeight = 10;
  // A link that is down this much of the time comes back only for moments.
  static constexpr double kHeavyLoss = 0.25;

  // Finer towards the deadline, where most copies are. The last copy has a stage of its own.
  static constexpr auto kStageEnds = std::to_array({0.0, 0.15, 0.25, 0.45, 0.65});

  struct Account {
    float expected = 0;
    float saved = 0;
    uint32_t slot = 0;
  };

  std::array<Account, (kStageEnds.size() + 1) * Bursts::kSilenceClasses * 2 * 2> accounts_{};
};

}  // namespace fectun::estimator
