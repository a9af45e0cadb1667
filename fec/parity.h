// The parity that travels at one position of a stream.
#pragma once

#include <algorithm>
#include <array>
#include <limits>

#include "fec/code.h"
#include "fec/packet_window.h"

namespace fectun::fec {

inline constexpr Sequence kOpenEnd = std::numeric_limits<Sequence>::max();
inline constexpr size_t kMaxSymbolSize = kMaxPacketSize + kLengthPrefix;

// Consecutive packets under one code. To that code, all other packets are zeros.
struct Run {
  Code code;
  Sequence first = 0;
  Sequence last = kOpenEnd;

  bool holds(Sequence sequence) const { return first <= sequence && sequence <= last; }
};

// Column j belongs to the codeword that starts at packet position - k - j. A symbol is as long as
// the longest that it sums, and empty if it sums none or was not sent.
struct Parity {
  Run run;
  Sequence position = 0;
  std::array<Bytes, kMaxDelay> symbols{};

  Sequence codeword(int column) const { return position - run.code.data_symbols() - column; }
  Sequence newest_covered() const { return std::min(run.last, position - 1); }

  size_t size() const {
    size_t total = 0;
    for (int column = 0; column < run.code.burst; ++column) total += symbols[column].size();
    return total;
  }
};

}  // namespace fectun::fec
