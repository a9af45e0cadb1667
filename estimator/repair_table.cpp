#include "estimator/repair_table.h"

namespace fectun::estimator {

const CodeSet& RepairTable::repairing_codes(int delay, fec::LossPattern pattern) {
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

}  // namespace fectun::estimator
