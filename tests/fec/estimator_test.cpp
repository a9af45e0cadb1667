#include <gtest/gtest.h>

#include <algorithm>
#include <random>

#include "estimator/conservative.h"

namespace fectun::estimator {
namespace {

using fec::Code;

struct Window {
  int weight = 0;
  int span = 0;
};

// The T + 1 packets that end at `last`.
Window window_at(const std::vector<bool>& losses, int last, int delay) {
  Window window;
  int first_loss = -1;
  for (int i = std::max(last - delay, 0); i <= last; ++i) {
    if (!losses[i]) continue;
    if (window.weight++ == 0) first_loss = i;
    window.span = i - first_loss + 1;
  }
  return window;
}

bool covers(Code code, const std::vector<Window>& windows) {
  return std::ranges::all_of(windows, [&](const Window& each) {
    return each.weight == code.delay + 1 || each.span <= code.burst || each.weight <= code.random;
  });
}

std::vector<bool> bursty_losses(uint32_t seed, int count) {
  std::mt19937 random(seed);
  std::vector<bool> losses(count);
  for (int i = 1; i < count; ++i)
    losses[i] = random() % 100 < (losses[i - 1] ? seed % 80 : 1 + seed % 7);
  return losses;
}

// The paper's conditions, by search over all codes. (I): the estimate covers every repairable
// window. (II): no update, of B alone, of N, or to the MDS code, does so at a higher rate.
TEST(Algorithm1, MeetsThePapersTwoConditions) {
  for (uint32_t seed = 0; seed < 300; ++seed) {
    const int delay = 1 + static_cast<int>(seed % fec::kMaxDelay);
    const std::vector<bool> losses = bursty_losses(seed, 200);
    ConservativeEstimator estimator({delay, 0, 0}, 1000);
    std::vector<Window> windows;
    int most = 0;
    for (int i = 0; i < std::ssize(losses); ++i) {
      const Code before = estimator.code();
      estimator.observe(losses[i]);
      windows.push_back(window_at(losses, i, delay));
      most = std::max(most, windows.back().weight);
      ASSERT_TRUE(covers(estimator.code(), windows)) << "seed " << seed;
      ASSERT_EQ(estimator.code().protects(), most > 0);
      for (const Code& rival : fec::codes_with_delay(delay)) {
        const bool grows_burst = rival.burst >= before.burst &&
                                 rival.random == std::max(before.random, 1) &&
                                 rival.burst >= windows.back().span;
        const bool grows_random = rival.random >= std::max(before.random, windows.back().weight) &&
                                  rival.burst == std::max(before.burst, rival.random);
        const bool mds = rival.burst == most && rival.random == most;
        if (windows.back().weight == 0 || !(grows_burst || grows_random || mds) ||
            !covers(rival, windows))
          continue;
        ASSERT_LE(rival.rate(), estimator.code().rate() + 1e-12)
            << "seed " << seed << " packet " << i;
      }
    }
  }
}

TEST(Algorithm1, InterleavedFormAnswersFromTheInstanceInItsSecondPeriod) {
  constexpr int kPeriod = 40;
  constexpr int kDelay = 6;
  for (uint32_t seed = 0; seed < 50; ++seed) {
    const std::vector<bool> losses = bursty_losses(seed, 400);
    ConservativeEstimator estimator({kDelay, 0, 0}, kPeriod);
    for (int last = 0; last < std::ssize(losses); ++last) {
      estimator.observe(losses[last]);
      WorstWindow instance({kDelay, 0, 0});
      for (int end = std::max(last / kPeriod - 1, 0) * kPeriod; end <= last; ++end) {
        uint32_t window = 0;
        for (int i = std::max(end - kDelay, 0); i <= end; ++i)
          window = window << 1 | (losses[i] ? 1 : 0);
        instance.observe(window);
      }
      ASSERT_EQ(estimator.code(), instance.code()) << "seed " << seed << " packet " << last;
    }
  }
}

TEST(MdsBaseline, HasTheHighestRateThatIsNoHigher) {
  for (const Code& code : fec::all_codes()) {
    const Code mds = mds_equivalent(code);
    EXPECT_EQ(mds.burst, mds.random);
    EXPECT_LE(mds.rate(), code.rate() + 1e-12);
    EXPECT_GT((code.delay - mds.random + 2.0) / (code.delay + 1), code.rate());
  }
}

}  // namespace
}  // namespace fectun::estimator
