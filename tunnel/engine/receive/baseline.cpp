#include "tunnel/engine/receive/baseline.h"

namespace fectun {
namespace {

constexpr Duration kPeriod = 100ms;
// A tenth of a millisecond a second keeps up with the clocks' drift.
constexpr Duration kDrift = 10us;
// A lag that has lasted this long is a new route, and is followed as slowly as the delay changes.
constexpr Duration kLastingLag = 1min;
constexpr Duration kRise = 100us;
constexpr Duration kClose = 3ms;
// No queue is this long: one of the clocks has jumped.
constexpr Duration kJump = 3s;

}  // namespace

void Baseline::restart(const PeerClock& clock, Time now) {
  transit_ = clock.transit();
  last_met_ = now;
}

void Baseline::follow(const PeerClock& clock, Time now) {
  if (now >= last_rise_ + kPeriod) {
    last_rise_ = now;
    transit_ += now < last_met_ + kLastingLag ? kDrift : kRise;
  }
  const Duration lag = clock.lag_behind(transit_);
  if (lag < 0s || lag > kJump) restart(clock, now);
  if (lag < kClose) last_met_ = now;
}

}  // namespace fectun
