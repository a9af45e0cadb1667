#include "fec/gf256.h"

#include <vector>

#include "fec/kernels.h"

namespace fectun::fec {
namespace {

constexpr uint8_t multiply_bitwise(unsigned a, unsigned b) {
  unsigned product = 0;
  for (; b != 0; b >>= 1) {
    if ((b & 1) != 0) product ^= a;
    a <<= 1;
    if (a > 0xff) a ^= 0x11d;
  }
  return static_cast<uint8_t>(product);
}

constexpr std::array<NibbleProducts, 256> make_nibble_products() {
  std::array<NibbleProducts, 256> table{};
  for (unsigned factor = 0; factor < 256; ++factor) {
    for (unsigned nibble = 0; nibble < 16; ++nibble) {
      table[factor].low[nibble] = multiply_bitwise(factor, nibble);
      table[factor].high[nibble] = multiply_bitwise(factor, nibble << 4);
    }
  }
  return table;
}

// 2 generates the field, and 0x8e is its inverse.
constexpr std::array<uint8_t, 256> make_inverses() {
  std::array<uint8_t, 256> table{};
  uint8_t power = 1;
  uint8_t inverse_power = 1;
  for (int exponent = 0; exponent < 255; ++exponent) {
    table[power] = inverse_power;
    power = multiply_bitwise(power, 2);
    inverse_power = multiply_bitwise(inverse_power, 0x8e);
  }
  return table;
}

std::vector<Kernel> detect_kernels() {
  std::vector<Kernel> kernels{{"scalar", multiply_add_scalar}};
#if defined(__x86_64__)
  if (__builtin_cpu_supports("ssse3")) kernels.push_back({"ssse3", multiply_add_ssse3});
  if (__builtin_cpu_supports("avx2")) kernels.push_back({"avx2", multiply_add_avx2});
#elif defined(__aarch64__)
  kernels.push_back({"neon", multiply_add_neon});
#endif
  return kernels;
}

}  // namespace

constinit const std::array<NibbleProducts, 256> kNibbleProducts = make_nibble_products();

uint8_t inverse(uint8_t a) {
  static constexpr std::array<uint8_t, 256> kInverses = make_inverses();
  return kInverses[a];
}

void multiply_add_scalar(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size) {
  for (size_t i = 0; i < size; ++i) sum[i] ^= multiply(factor, source[i]);
}

std::span<const Kernel> supported_kernels() {
  static const std::vector<Kernel> kernels = detect_kernels();
  return kernels;
}

}  // namespace fectun::fec
