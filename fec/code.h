// The rate-optimal streaming codes: parameters and parity matrices.
#pragma once

#include <array>
#include <cstdint>
#include <span>

namespace fectun::fec {

inline constexpr int kMaxDelay = 14;

// Repairs a burst of B packets, or any N in T + 1, within T packets. B = N = 0 is "no parity".
struct Code {
  int delay = 0;   // T
  int burst = 0;   // B
  int random = 0;  // N

  bool protects() const { return burst > 0; }
  bool valid() const {
    return 1 <= random && random <= burst && burst <= delay && delay <= kMaxDelay;
  }
  int data_symbols() const { return delay - random + 1; }  // k
  int length() const { return data_symbols() + burst; }    // n
  double rate() const { return static_cast<double>(data_symbols()) / length(); }
  double overhead() const { return static_cast<double>(burst) / data_symbols(); }

  bool operator==(const Code&) const = default;
};

// Every valid code, ordered by T, then B, then N.
std::span<const Code> all_codes();
std::span<const Code> codes_with_delay(int delay);

// P of the generator [I | P], as [data row][parity column].
using ParityMatrix = std::array<std::array<uint8_t, 16>, kMaxDelay>;

// The matrix that the wire format fixes for a valid code.
const ParityMatrix& parity_matrix(Code code);

// The Cauchy matrix on the points that `seed` draws, zeroed outside the code's pattern.
ParityMatrix build_matrix(Code code, unsigned seed);

}  // namespace fectun::fec
