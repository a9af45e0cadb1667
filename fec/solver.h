// What a codeword's surviving symbols determine. Works on coefficients alone, never on payloads.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "fec/code.h"

namespace fectun::fec {

constexpr uint32_t low_bits(int count) {
  return (uint32_t{1} << count) - 1;
}

// One weight for each parity column.
using Weights = std::array<uint8_t, 16>;

// Weights for `known_columns` whose sum holds data row `target` once, and no other unknown row.
std::optional<Weights> isolate(const ParityMatrix& matrix, uint32_t unknown_rows,
                               uint32_t known_columns, int target);

// Whether `matrix` repairs everything that `code` promises.
bool is_valid_matrix(Code code, const ParityMatrix& matrix);

// The losses around one packet. Bit kSubjectBit is that packet; higher bits are later packets.
using LossPattern = uint32_t;
inline constexpr int kSubjectBit = kMaxDelay;

// Whether a stream under `code` repairs the subject of `pattern` within T packets.
bool repairs(Code code, LossPattern pattern);

}  // namespace fectun::fec
