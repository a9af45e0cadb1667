#include <gtest/gtest.h>

#include <algorithm>
#include <random>
#include <utility>

#include "fec/gf256.h"
#include "fec/solver.h"

namespace fectun::fec {
namespace {

// Polynomial multiplication, then long division.
uint8_t reference_product(unsigned a, unsigned b) {
  unsigned product = 0;
  for (int bit = 0; bit < 8; ++bit) product ^= (b >> bit & 1) * (a << bit);
  for (int bit = 14; bit >= 8; --bit) product ^= (product >> bit & 1) * (0x11dU << (bit - 8));
  return static_cast<uint8_t>(product);
}

TEST(Field, MultipliesAndInvertsEveryElement) {
  for (unsigned a = 0; a < 256; ++a) {
    for (unsigned b = 0; b < 256; ++b) ASSERT_EQ(multiply(a, b), reference_product(a, b));
    ASSERT_EQ(reference_product(a, inverse(a)), a == 0 ? 0 : 1);
  }
}

TEST(Field, EachKernelMatchesTheReferenceAtEverySizeAndStaysInBounds) {
  std::mt19937 random(1);
  for (const Kernel& kernel : supported_kernels()) {
    for (size_t size = 0; size < 300; ++size) {
      for (unsigned factor = size % 16; factor < 256; factor += 16) {
        const size_t offset = random() % 32;
        std::vector<uint8_t> source(offset + size);
        std::vector<uint8_t> sum(size + 64);
        std::ranges::generate(source, std::ref(random));
        std::ranges::generate(sum, std::ref(random));
        std::vector<uint8_t> expected = sum;
        for (size_t i = 0; i < size; ++i)
          expected[offset + i] ^= reference_product(factor, source[offset + i]);
        kernel.multiply_add(sum.data() + offset, source.data() + offset, factor, size);
        ASSERT_EQ(sum, expected) << kernel.name << " size " << size;
      }
    }
  }
}

TEST(Field, ChoosesTheKernelThatTheHostShouldHave) {
  const char* expected = secure_getenv("FECTUN_EXPECTED_KERNEL");
  if (expected == nullptr) GTEST_SKIP() << "only under emulation, where the processor is known";
  EXPECT_EQ(supported_kernels().back().name, expected);
}

TEST(Codes, EveryMatrixRepairsAllThatItsCodePromises) {
  ASSERT_EQ(all_codes().size(), 560U);
  for (const Code& code : all_codes()) {
    EXPECT_TRUE(is_valid_matrix(code, parity_matrix(code)))
        << code.delay << ' ' << code.burst << ' ' << code.random;
    EXPECT_DOUBLE_EQ(code.rate(), (code.delay - code.random + 1.0) /
                                      (code.delay - code.random + code.burst + 1));
  }
}

TEST(Codes, TheProofRejectsABadMatrix) {
  EXPECT_FALSE(is_valid_matrix({10, 8, 4}, build_matrix({10, 8, 4}, 0)));
  ParityMatrix holed = parity_matrix({5, 3, 1});
  holed[0].fill(0);
  EXPECT_FALSE(is_valid_matrix({5, 3, 1}, holed));
}

}  // namespace
}  // namespace fectun::fec
