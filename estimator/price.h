// What a flow's repair bytes must be worth to be sent.
#pragma once

#include <cmath>

#include "estimator/overhead_meter.h"

namespace fectun::estimator {

// Doubling a flow's bytes must save at least this share of its packets: about the least that is
// heard.
inline constexpr double kLeastPrice = 0.005;

// The price rises as `cap` runs out, and more the faster it does, so that bytes are left for the
// best repairs until a bad stretch ends. `steady` says that spending is even, and so cannot run out
// suddenly.
inline double price_of_bytes(OverheadMeter& meter, double cap, bool steady, Time now) {
  // However high the cap, bytes beyond this many times the flow's own are dear: they load the link.
  constexpr double kMostCheapOverhead = 3;
  // The last of a cap is kept for copies that are more likely than this to save a packet.
  constexpr double kLastShare = 0.03;
  constexpr double kLastPrice = 0.25;
  // Until then the price grows by this factor, to about what a last copy into an outage is worth.
  // It grows with the square of the share used, so that mild loss is still repaired in full.
  constexpr double kGrowth = 25;
  // How many times over the bytes that the cap is about to give back count as unspent.
  constexpr double kReturnsCounted = 2;
  // A higher strain only means that the flow is young, and has sent little payload yet.
  constexpr double kMostStrain = 20;

  if (meter.is_unspent()) return kLeastPrice;
  const double cheap = std::min(cap, kMostCheapOverhead);
  const double left =
      std::clamp(meter.credit(cheap, now) / std::max(cheap * meter.payload(), 1.0), 0.0, 1.0);
  if (left < kLastShare && cap == cheap) return kLastPrice;
  const double returning =
      steady ? kReturnsCounted * meter.returning() / std::max(cheap * meter.payload(), 1.0) : 0;
  const double gone = std::max(1 - left - returning, 0.0);
  return kLeastPrice *
         (std::pow(kGrowth, gone * gone) + std::min(meter.strain(cheap, now), kMostStrain));
}

}  // namespace fectun::estimator
