// GF(256) multiply-add: our kernels beside ISA-L's of the same vector width.
#include <benchmark/benchmark.h>
#include <isa-l/erasure_code.h>

#include <string>
#include <vector>

#include "fec/gf256.h"

namespace {

using fectun::fec::Kernel;
using IsalKernel = void (*)(int, int, int, unsigned char*, unsigned char*, unsigned char*);

constexpr uint8_t kFactor = 0x53;
constexpr size_t kSymbols = 8;

// Several sums in turn, as in coding, so that no call waits for the store of the one before.
template <typename MultiplyAdd>
void measure(benchmark::State& state, MultiplyAdd multiply_add) {
  const auto size = static_cast<size_t>(state.range(0));
  std::vector<uint8_t> source(size, 7);
  std::vector<uint8_t> sums(kSymbols * (size + 64));
  while (state.KeepRunningBatch(kSymbols)) {
    for (size_t i = 0; i < kSymbols; ++i) multiply_add(&sums[i * (size + 64)], source.data(), size);
    benchmark::ClobberMemory();
  }
#if defined(__x86_64__)
  // ISA-L leaves the registers' upper halves in use, which would slow any SSE case that follows.
  if (__builtin_cpu_supports("avx")) asm volatile("vzeroupper");
#endif
}

void ours(benchmark::State& state, Kernel kernel) {
  measure(state, [&](uint8_t* sum, uint8_t* source, size_t size) {
    kernel.multiply_add(sum, source, kFactor, size);
  });
}

void theirs(benchmark::State& state, IsalKernel kernel) {
  std::array<uint8_t, 32> table{};
  gf_vect_mul_init(kFactor, table.data());
  measure(state, [&](uint8_t* sum, uint8_t* source, size_t size) {
    kernel(static_cast<int>(size), 1, 0, table.data(), source, sum);
  });
}

// ISA-L's vector kernels refuse less than one vector, so each size gets the widest that takes it.
IsalKernel rival_of([[maybe_unused]] std::string_view name, [[maybe_unused]] int size) {
#if defined(__x86_64__)
  if (name != "scalar") return name == "avx2" && size >= 32 ? gf_vect_mad_avx2 : gf_vect_mad_sse;
#endif
  return name == "scalar" ? gf_vect_mad_base : gf_vect_mad;
}

}  // namespace

int main(int argc, char** argv) {
  for (const Kernel& kernel : fectun::fec::supported_kernels().subspan(1)) {
    for (const int size : {16, 24, 32, 45, 64, 1024}) {
      const std::string name(kernel.name);
      benchmark::RegisterBenchmark(("fectun/" + name).c_str(), ours, kernel)->Arg(size);
      benchmark::RegisterBenchmark(("isal/" + name).c_str(), theirs, rival_of(name, size))
          ->Arg(size);
    }
  }
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
