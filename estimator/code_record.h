// What each code of a family would have repaired on a path, and so which is worth its bytes now.
#pragma once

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
struct Hindsight {
  Fate fate = Fate::kLost;
  bool last_copy_passes = false;  // one at its deadline
  CodeSet repairing;
};

// The terms on which a code is chosen.
struct Market {
  double risk = 0;
  double price = 0;  // the share of packets that doubling the bytes must save
  double max_overhead = 0;
  bool has_copies = false;
};

class CodeRecord {
 public:
  // `weight` is the number of losses that it stands for.
  void add(const Hindsight& loss, size_t candidates, double weight);

  // An index into `overheads`, or nothing for no parity. A rival must beat the code `in_use` by a
  // margin.
  std::optional<size_t> choose(std::span<const double> overheads, const Market& market,
                               std::optional<size_t> in_use) const;
  // Of the losses that no copy is asked for, the share that the code leaves.
  double leaves(size_t code) const;
  uint64_t version() const { return version_; }

 private:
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
