#include "fec/solver.h"

#include <algorithm>
#include <bit>

#include "fec/gf256.h"

namespace fectun::fec {
namespace {

constexpr int kRightHandSide = 15;

// Whether data position `target` follows from the unerased positions up to target + T.
bool determined(Code code, const ParityMatrix& matrix, uint32_t erased, int target) {
  const int rows = code.data_symbols();
  const uint32_t arrived = ~erased & low_bits(std::min(code.length(), target + code.delay + 1));
  const uint32_t unknown = erased & low_bits(rows);
  const uint32_t columns = arrived >> rows;
  return isolate(matrix, unknown, columns, target).has_value();
}

// The next larger number with as many bits set.
uint32_t next_combination(uint32_t bits) {
  const uint32_t carried = bits + (bits & -bits);
  return carried | ((bits ^ carried) >> (std::countr_zero(bits) + 2));
}

}  // namespace

std::optional<Weights> isolate(const ParityMatrix& matrix, uint32_t unknown_rows,
                               uint32_t known_columns, int target) {
  // Gauss-Jordan on one equation for each unknown row, with the weights as the variables.
  std::array<Weights, kMaxDelay> equations;
  std::array<int, kMaxDelay> pivots{};
  int count = 0;
  for (uint32_t rest = unknown_rows; rest != 0; rest &= rest - 1) {
    const int row = std::countr_zero(rest);
    equations[count] = matrix[row];
    equations[count++][kRightHandSide] = row == target ? 1 : 0;
  }
  for (int i = 0; i < count; ++i) {
    const Weights& equation = equations[i];
    uint32_t candidates = known_columns;
    while (candidates != 0 && equation[std::countr_zero(candidates)] == 0) {
      candidates &= candidates - 1;
    }
    if (candidates == 0) {
      if (equation[kRightHandSide] != 0) return std::nullopt;
      pivots[i] = -1;
      continue;
    }
    const int pivot = pivots[i] = std::countr_zero(candidates);
    const uint8_t scale = inverse(equation[pivot]);
    for (int other = 0; other < count; ++other) {
      if (other == i || equations[other][pivot] == 0) continue;
      multiply_add(equations[other].data(), equation.data(),
                   multiply(equations[other][pivot], scale), equation.size());
    }
  }
  Weights weights{};
  for (int i = 0; i < count; ++i) {
    if (pivots[i] < 0) continue;
    weights[pivots[i]] = multiply(equations[i][kRightHandSide], inverse(equations[i][pivots[i]]));
  }
  return weights;
}

bool is_valid_matrix(Code code, const ParityMatrix& matrix) {
  for (int target = 0; target < code.data_symbols(); ++target) {
    if (!determined(code, matrix, low_bits(code.burst) << target, target)) return false;
    if (code.random == 1) continue;
    const int later = std::min(code.delay, code.length() - 1 - target);
    for (uint32_t others = low_bits(code.random - 1); others <= low_bits(later);
         others = next_combination(others)) {
      if (!determined(code, matrix, (others << 1 | 1) << target, target)) return false;
    }
  }
  return true;
}

bool repairs(Code code, LossPattern pattern) {
  const ParityMatrix& matrix = parity_matrix(code);
  for (int symbol = 0; symbol < code.data_symbols(); ++symbol) {
    if (!determined(code, matrix, pattern >> (kSubjectBit - symbol), symbol)) return false;
  }
  return true;
}

}  // namespace fectun::fec
