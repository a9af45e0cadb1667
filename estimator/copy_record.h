// How copies have really done on a path, against what was expected of them.
#pragma once

#include <array>
#include <cstdint>

#include "estimator/bursts.h"

namespace fectun::estimator {

// Whether a copy is the one to save its packet depends on what the later ones do, which no simple
// product catches. Afterwards it can be told of each occasion, taken or not.
class CopyRecord {
 public:
  using Kind = uint8_t;
  static constexpr Kind kUnrecorded = 255;

  // `left` is the share of the budget that remains.
  static Kind kind_of(double left, Duration silence, double recent_loss, bool copied_before);

  // The expectation, corrected by how those of its kind have turned out.
  double corrected(Kind kind, double saves) const;
  // Returns whether it is recorded. Only one of a kind in each slot is, since a trunk's copies
  // share their fate, and would crowd out all but the last outage.
  bool expect(Kind kind, double saves, Time now);
  void on_saved(Kind kind) {
    if (kind != kUnrecorded) ++accounts_[kind].saved;
  }

 private:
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
