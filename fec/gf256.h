// Arithmetic in GF(256) with the polynomial 0x11d.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

namespace fectun::fec {

// The products of one factor with every low nibble and every high nibble: two shuffle tables.
struct alignas(32) NibbleProducts {
  std::array<uint8_t, 16> low;
  std::array<uint8_t, 16> high;
};
extern const std::array<NibbleProducts, 256> kNibbleProducts;

inline uint8_t multiply(uint8_t a, uint8_t b) {
  const NibbleProducts& products = kNibbleProducts[a];
  return products.low[b & 15] ^ products.high[b >> 4];
}

// `a` must not be zero.
uint8_t inverse(uint8_t a);

// sum[i] += factor * source[i] for i < size. The two ranges must not overlap.
using MultiplyAdd = void (*)(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size);

struct Kernel {
  std::string_view name;
  MultiplyAdd multiply_add;
};

// The kernels that this processor can run: the scalar one first, the fastest last.
std::span<const Kernel> supported_kernels();

inline void multiply_add(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size) {
  static const MultiplyAdd fastest = supported_kernels().back().multiply_add;
  fastest(sum, source, factor, size);
}

}  // namespace fectun::fec
