// Time is always an argument here. These are the engine's own types, under a folder that is below
// it.
#pragma once

#include <chrono>

namespace fectun::estimator {

using namespace std::chrono_literals;

using Span = std::chrono::microseconds;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Span>;

inline constexpr Instant kDistantPast{-24h * 365};
inline constexpr Instant kDistantFuture{24h * 365 * 10000};

inline double ratio(Span part, Span whole) {
  return static_cast<double>(part.count()) / static_cast<double>(whole.count());
}

// What a fading sum keeps after `elapsed`. It is close to the exponential, and far cheaper.
inline double kept_after(Span elapsed, Span memory) {
  const double share = ratio(elapsed, memory);
  return 1 / (1 + share * (1 + share / 2));
}

}  // namespace fectun::estimator
