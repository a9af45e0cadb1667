#include "tunnel/engine/path/peer_clock.h"

namespace fectun {
namespace {

constexpr Duration kPeriod = 1s;
constexpr Duration kStampCycle = wire::kTick * 65536;
// No path delays by this much more: one of the clocks has jumped.
constexpr Duration kJump = 3s;
// A rise that has lasted this long is a standing queue or a new route, and is followed by degrees.
constexpr Duration kLastingRise = 4s;
constexpr Duration kRisePerPeriod = 8ms;
// Clocks drift apart by less than this in a period.
constexpr Duration kDrift = 1ms;

Duration within_cycle(Duration difference) {
  difference %= kStampCycle;
  if (difference >= kStampCycle / 2) return difference - kStampCycle;
  return difference < -kStampCycle / 2 ? difference + kStampCycle : difference;
}

}  // namespace

Duration PeerClock::lateness(wire::Stamp stamp, Time now) const {
  return within_cycle(now.time_since_epoch() - stamp * wire::kTick - least_);
}

Duration PeerClock::lag_behind(Duration transit) const {
  return within_cycle(least_ - transit);
}

void PeerClock::observe(wire::Stamp stamp, Time now) {
  const Duration late = lateness(stamp, now);
  const Duration transit = least_ + late;
  const bool start_over = now >= period_start_ + 3 * kPeriod || std::chrono::abs(late) > kJump;
  if (period_start_ == kLongAgo || std::chrono::abs(late) > kJump) settled_ = transit;
  if (start_over || now >= period_start_ + kPeriod) {
    previous_ = start_over ? Extremes{transit, transit} : current_;
    current_ = {transit, transit};
    period_start_ = now;
    settled_ += now >= risen_since_ + kLastingRise ? kRisePerPeriod : kDrift;
  }
  current_ = {std::min(current_.least, transit), std::max(current_.most, transit)};
  least_ = std::min(current_.least, previous_.least);
  settled_ = std::min(settled_, least_);
  risen_since_ = settled_ < least_ ? std::min(risen_since_, now) : kNever;
}

}  // namespace fectun
