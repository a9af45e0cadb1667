#include "fec/code.h"

#include <algorithm>
#include <numeric>
#include <vector>

#include "fec/gf256.h"

namespace fectun::fec {
namespace {

struct SeededCode {
  Code code;
  unsigned seed;
};

// Codes that are not listed use seed 0.
constexpr auto kSeeds = std::to_array<SeededCode>({
#include "fec/matrix_seeds.inc"
});

constexpr size_t codes_below(int delay) {
  return static_cast<size_t>((delay - 1) * delay * (delay + 1) / 6);
}

bool in_pattern(Code code, int row, int column) {
  const int spread = code.burst - code.random;
  const int surplus = code.burst - code.data_symbols();
  if (surplus <= 0) {
    if (row < spread) return row <= column && column < row + code.random;
    return row >= code.burst || column >= spread;
  }
  if (surplus <= column && column < surplus + std::min(row, spread)) return false;
  return row >= spread || column < row + code.random;
}

std::array<uint8_t, 256> evaluation_points(int count, unsigned seed) {
  std::array<uint8_t, 256> points{};
  std::iota(points.begin(), points.end(), 0);
  uint32_t state = seed;
  for (int i = 0; seed != 0 && i < count; ++i) {
    state = state * 1664525U + 1013904223U;
    std::swap(points[i], points[i + (state >> 16) % (256 - i)]);
  }
  return points;
}

}  // namespace

std::span<const Code> all_codes() {
  static const std::vector<Code> codes = [] {
    std::vector<Code> list;
    for (int delay = 1; delay <= kMaxDelay; ++delay) {
      for (int burst = 1; burst <= delay; ++burst) {
        for (int random = 1; random <= burst; ++random) list.push_back({delay, burst, random});
      }
    }
    return list;
  }();
  return codes;
}

std::span<const Code> codes_with_delay(int delay) {
  return all_codes().subspan(codes_below(delay), codes_below(delay + 1) - codes_below(delay));
}

ParityMatrix build_matrix(Code code, unsigned seed) {
  const int rows = code.data_symbols();
  const auto points = evaluation_points(code.length(), seed);
  ParityMatrix matrix{};
  for (int row = 0; row < rows; ++row) {
    for (int column = 0; column < code.burst; ++column) {
      if (!in_pattern(code, row, column)) continue;
      matrix[row][column] = inverse(points[row] ^ points[rows + column]);
    }
  }
  return matrix;
}

const ParityMatrix& parity_matrix(Code code) {
  static const std::vector<ParityMatrix> matrices = [] {
    std::vector<ParityMatrix> list;
    for (const Code& each : all_codes()) {
      const auto* seeded = std::ranges::find(kSeeds, each, &SeededCode::code);
      list.push_back(build_matrix(each, seeded == kSeeds.end() ? 0 : seeded->seed));
    }
    return list;
  }();
  return matrices[codes_below(code.delay) + code.burst * (code.burst - 1) / 2 + code.random - 1];
}

}  // namespace fectun::fec
