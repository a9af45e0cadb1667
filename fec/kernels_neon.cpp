#include "fec/kernels.h"

#if defined(__aarch64__)
#include <arm_neon.h>

#include "fec/gf256.h"

namespace fectun::fec {

void multiply_add_neon(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size) {
  if (size < 16) return multiply_add_scalar(sum, source, factor, size);
  const uint8x16_t low = vld1q_u8(kNibbleProducts[factor].low.data());
  const uint8x16_t high = vld1q_u8(kNibbleProducts[factor].high.data());
  const auto step = [&](size_t at) {
    const uint8x16_t bytes = vld1q_u8(source + at);
    return vld1q_u8(sum + at) ^ vqtbl1q_u8(low, bytes & vdupq_n_u8(15)) ^
           vqtbl1q_u8(high, vshrq_n_u8(bytes, 4));
  };
  const size_t last = size - 16;
  const uint8x16_t tail = step(last);
  for (size_t i = 0; i < last; i += 16) vst1q_u8(sum + i, step(i));
  vst1q_u8(sum + last, tail);
}

}  // namespace fectun::fec
#endif
