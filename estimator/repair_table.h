// Which codes would have repaired a loss. Patterns recur, so the answers are remembered.
#pragma once

#include <vector>

#include "estimator/code_record.h"
#include "fec/solver.h"

namespace fectun::estimator {

class RepairTable {
 public:
  // Bit i stands for fec::codes_with_delay(delay)[i].
  const CodeSet& repairing_codes(int delay, fec::LossPattern pattern) {
    // A packet's codewords reach T - 1 packets back, and its deadline T ahead.
    pattern &= fec::low_bits(2 * delay) << (fec::kSubjectBit - delay + 1);
    Entry& entry = entries_[(pattern + delay) * 0x9e3779b1U >> (32 - kIndexBits)];
    if (entry.pattern != pattern || entry.delay != delay) {
      entry = {pattern, delay, {}};
      size_t index = 0;
      for (const fec::Code& code : fec::codes_with_delay(delay)) {
        entry.codes[index++] = fec::repairs(code, pattern);
      }
    }
    return entry.codes;
  }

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
