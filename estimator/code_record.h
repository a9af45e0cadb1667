// What each code of a family would have repaired on a path, and so which is worth its bytes now.
#pragma once

#include <algorithm>
#include <array>
#include <bitset>
#include <optional>
#include <span>

#include "fec/code.h"

namespace fectun::estimator {

inline constexpr size_t kMaxCandidates = fec::kMaxDelay * (fec::kMaxDelay + 1) / 2;
using CodeSet = std::bitset<kMaxCandidates>;

enum class Fate : uint8_t {
  kArrived,
  kAskedFor,  // lost, and saved by a copy that was no guess: it erases parity, yet needs none
  kLost,
};

// One lost packet, and what would have saved it.
struct ReviewedLoss {
  Fate fate = Fate::kLost;
  bool last_copy_passes = false;  // one at its deadline
  CodeSet repairing;
};

// What the choice of a code depends on: the chance of loss, and what bytes cost.
struct RepairTerms {
  double risk = 0;
  double price = 0;  // the share of packets that doubling the bytes must save
  double max_overhead = 0;
  bool has_copies = false;
};

class CodeRecord {
 public:
  // `weight` is the number of losses that it stands for.
  void add(const ReviewedLoss& loss, size_t candidates, double weight) {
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

  // An index into `overheads`, or nothing for no parity. A rival must beat the code `in_use` by a
  // margin.
  std::optional<size_t> choose(std::span<const double> overheads, const RepairTerms& terms,
                               std::optional<size_t> in_use) const {
    // In packets lost, with the bytes at their price.
    const auto cost = [&](double overhead, double repaired, double repaired_beside_copy) {
      const double alone = terms.risk * (alone_.open - repaired);
      const double copied = terms.price + terms.risk * (beside_copy_.open - repaired_beside_copy);
      return terms.price * overhead + (terms.has_copies ? std::min(alone, copied) : alone);
    };
    const double present = in_use ? overheads[*in_use] : 0;
    const auto cost_of_change = [&](double overhead) {
      return terms.price * (overhead < present ? kCostOfWeakening * present : kCostOfChange);
    };
    std::optional<size_t> best;
    double least = cost(0, 0, 0) + (in_use ? cost_of_change(0) : 0);
    for (size_t code = 0; code < overheads.size(); ++code) {
      const double its = cost(overheads[code], alone_.repaired[code], beside_copy_.repaired[code]) +
                         (code == in_use ? 0 : cost_of_change(overheads[code]));
      if (its < least && overheads[code] <= terms.max_overhead) {
        best = code;
        least = its;
      }
    }
    return best;
  }

  // Of the losses that no copy is asked for, the share that the code leaves.
  double leaves(size_t code) const {
    return alone_.open > 0 ? 1 - alone_.repaired[code] / alone_.open : 1;
  }

  uint64_t version() const { return version_; }

 private:
  // How many losses are remembered: several clusters, and enough to see what a good code leaves.
  static constexpr double kCodeMemory = 500;
  // A change of code sends two codes' parity for a while, so it must save this much overhead.
  static constexpr double kCostOfChange = 0.03;
  // A weaker code must also save this share of the overhead, since a lull may be part of a cluster.
  static constexpr double kCostOfWeakening = 0.4;

  // Shares of all losses.
  struct Shares {
    float open = 0;
    std::array<float, kMaxCandidates> repaired{};
  };

  Shares alone_;        // of those that no asked-for copy saved
  Shares beside_copy_;  // of those that a blind copy at the deadline would not save either
  double losses_ = 0;
  uint64_t version_ = 0;
};

}  // namespace fectun::estimator
