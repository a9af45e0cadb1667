// The multiply-add kernels behind gf256.h.
//
// Voice symbols are short and rarely a whole number of vectors. Each vector kernel therefore
// computes the last full vector first, from the untouched sum, and stores it last: where it
// overlaps the loop's final vector, both hold the same bytes.
#pragma once

#include <cstddef>
#include <cstdint>

namespace fectun::fec {

void multiply_add_scalar(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size);
void multiply_add_ssse3(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size);
void multiply_add_avx2(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size);
void multiply_add_neon(uint8_t* sum, const uint8_t* source, uint8_t factor, size_t size);

}  // namespace fectun::fec
