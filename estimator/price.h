// What a flow's repair bytes must be worth to be sent.
#pragma once

#include "estimator/overhead_meter.h"

namespace fectun::estimator {

// Doubling a flow's bytes must save at least this share of its packets: about the least that is
// heard.
inline constexpr double kLeastPrice = 0.005;

// It rises as `cap` runs out, and the faster it does, so that the best repairs can be paid for to
// the end of a bad stretch.
// Repair that is `steady` cannot run it out by surprise, so what the cap gives back counts as
// unspent.
double price_of_bytes(OverheadMeter& meter, double cap, bool steady, Time now);

}  // namespace fectun::estimator
