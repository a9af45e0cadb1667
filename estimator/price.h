// What a flow's repair bytes must be worth to be sent.
#pragma once

#include "estimator/overhead_meter.h"

namespace fectun::estimator {

// Doubling a flow's bytes must save at least this share of its packets: about the least that is
// heard.
inline constexpr double kLeastPrice = 0.005;

// The price rises as `cap` runs out, and more the faster it does, so that bytes are left for the
// best repairs until a bad stretch ends. `steady` says that spending is even, and so cannot run out
// suddenly.
double price_of_bytes(OverheadMeter& meter, double cap, bool steady, Time now);

}  // namespace fectun::estimator
