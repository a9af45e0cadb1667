// Finds rules that can never match, because earlier ones take all of their traffic.
#pragma once

#include <span>

#include "tunnel/policy/policy.h"

namespace fectun {

// Sorted, with ranges that touch joined.
std::vector<PortRange> merge_ranges(std::vector<PortRange> ranges);
// Sorted, without those that lie within another.
std::vector<Network> outermost_networks(std::vector<Network> networks);

class ShadowFinder {
 public:
  // The earlier rule that completes the shadow; null if `rule` can match.
  const Rule* find_shadow(std::span<const Rule> earlier, const Rule& rule);

 private:
  // The search is quadratic, and only feeds a warning: on a huge policy it stops early.
  int64_t steps_left_ = 5'000'000;
};

}  // namespace fectun
