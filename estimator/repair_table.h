// Which codes would have repaired a loss. Patterns recur, so the answers are remembered.
#pragma once

#include <vector>

#include "estimator/code_record.h"
#include "fec/solver.h"

namespace fectun::estimator {

class RepairTable {
 public:
  // Bit i stands for fec::codes_with_delay(delay)[i].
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
