// What a policy asks of a flow's repair.
#pragma once

#include <cstdint>
#include <limits>

#include "estimator/time.h"

namespace fectun::estimator {

// The values are part of the wire format.
enum class Scheme : uint8_t { kNone, kFixed, kConservative, kMds, kAdaptive, kAuto };

inline constexpr double kUnlimited = std::numeric_limits<double>::infinity();

struct FecSettings {
  Scheme scheme{};
  Duration budget{};  // the smaller of the two ends'
  double max_overhead = 0;
  int burst = 0;  // B and N, for Scheme::kFixed
  int random = 0;

  // Whether it chooses repairs by their price. The other schemes are the paper's.
  bool weighs() const { return scheme == Scheme::kAdaptive || scheme == Scheme::kAuto; }
};

}  // namespace fectun::estimator
