// Target attributes, not compiler flags, keep these instructions out of all other code.
#include "fec/kernels.h"

#if defined(__x86_64__)
#include <immintrin.h>

#include "fec/gf256.h"

namespace fectun::fec {
namespace {

__m128i load16(const uint8_t* bytes) {
  return _mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes));
}

void store16(uint8_t* bytes, __m128i value) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(bytes), value);
}

[[gnu::target("ssse3")]] inline __m128i step16(const uint8_t* sum, const uint8_t* source,
                                               __m128i low, __m128i high) {
  const __m128i nibble = _mm_set1_epi8(15);
  __m128i bytes = load16(source);
  asm("" : "+x"(bytes));  // or GCC loads it once for each nibble
  return load16(sum) ^ _mm_shuffle_epi8(low, bytes & nibble) ^
         _mm_shuffle_epi8(high, _mm_srli_epi64(bytes, 4) & nibble);
}

[[gnu::target("avx2")]] inline __m256i step32(const uint8_t* sum, const uint8_t* source,
                                              __m256i low, __m256i high) {
  const __m256i nibble = _mm256_set1_epi8(15);
  const __m256i bytes = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(source));
  return _mm256_loadu_si256(reinterpret_cast<const __m256i*>(sum)) ^
         _mm256_shuffle_epi8(low, bytes & nibble) ^
         _mm256_shuffle_epi8(high, _mm256_srli_epi64(bytes, 4) & nibble);
}

[[gnu::target("avx2")]] inline void store32(uint8_t* bytes, __m256i value) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(bytes), value);
}

// Inlined into both kernels, so that the AVX2 one never switches to the older encoding, which is
// slow after any code that leaves the registers' upper halves in use.
[[gnu::target("ssse3"), gnu::always_inline]] inline void multiply_add_by_16(uint8_t* sum,
                                                                            const uint8_t* source,
                                                                            uint8_t factor,
                                                                            size_t size) {
  if (size < 16) [[unlikely]]
    return multiply_add_scalar(sum, source, factor, size);
  const __m128i low = load16(kNibbleProducts[factor].low.data());
  const __m128i high = load16(kNibbleProducts[factor].high.data());
  const size_t last = size - 16;
  const __m128i tail = step16(sum + last, source + last, low, high);
  // A voice symbol is done before the second loop, and so never pays for setting it up.
#pragma GCC unroll 3
  for (size_t i = 0; i < 48; i += 16) {
    if (i >= last) return store16(sum + last, tail);
    store16(sum + i, step16(sum + i, source + i, low, high));
  }
#pragma GCC unroll 2
  for (size_t i = 48; i < last; i += 16) store16(sum + i, step16(sum + i, source + i, low, high));
  store16(sum + last, tail);
}

}  // namespace

[[gnu::target("ssse3")]] void multiply_add_ssse3(uint8_t* sum, const uint8_t* source,
                                                 uint8_t factor, size_t size) {
  multiply_add_by_16(sum, source, factor, size);
}

[[gnu::target("avx2")]] void multiply_add_avx2(uint8_t* sum, const uint8_t* source, uint8_t factor,
                                               size_t size) {
  if (size < 32) return multiply_add_by_16(sum, source, factor, size);
  const __m256i low = _mm256_broadcastsi128_si256(load16(kNibbleProducts[factor].low.data()));
  const __m256i high = _mm256_broadcastsi128_si256(load16(kNibbleProducts[factor].high.data()));
  const size_t last = size - 32;
  const __m256i tail = step32(sum + last, source + last, low, high);
#pragma GCC unroll 2
  for (size_t i = 0; i < last; i += 32) store32(sum + i, step32(sum + i, source + i, low, high));
  store32(sum + last, tail);
}

}  // namespace fectun::fec
#endif
