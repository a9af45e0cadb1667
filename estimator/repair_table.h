// Which codes would have repaired a loss. Patterns recur, so the answers are remembered.
#pragma once

#include <bitset>
#include <vector>

#include "fec/solver.h"

namespace fectun::estimator {

inline constexpr size_t kMaxCandidates = fec::kMaxDelay * (fec::kMaxDelay + 1) / 2;

class RepairTable {
 public:
  // Bit i stands for fec::codes_with_delay(delay)[i].
  using CodeSet = std::bitset<kMaxCandidates>;

  const CodeSet& repairing_codes(int delay, fec::LossPattern pattern);

 private:
  struct Entry {
    fec::LossPattern pattern = 0;
    int delay = 0;
    CodeSet codes;
  };
  static constexpr int kIndexBits = 10;

  std::vector<Entry> entries_ = std::vector<Entry>(size_t{1} << kIndexBits);
};

}  // namespace fectun::estimator
