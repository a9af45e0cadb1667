// Relates the peer's stamps to our clock, which need not agree with its own in value or in rate.
#pragma once

#include "tunnel/wire/unit.h"

namespace fectun {

// The least (arrival - stamp) of the last one to two seconds is the clocks' offset plus the path's
// delay. Forgetting it that quickly follows drift and changes of route.
class PeerClock {
 public:
  // No path delays by this much more: one of the clocks has jumped.
  static constexpr Duration kJump = 3s;

  void observe(wire::Stamp stamp, Time now) {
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

  // When a datagram with this stamp would have arrived, had nothing delayed it. It errs early:
  // stamps are rounded, and under jitter even the quickest datagram was delayed a little.
  Time earliest_arrival(wire::Stamp stamp, Time now) const {
    return now - lateness(stamp, now) - kTick - std::min<Duration>(jitter() / 12, 3ms);
  }

  // How much of that delay is new in the last few seconds, and so is a queue and not the path.
  Duration recent_rise() const { return least_ - settled_; }
  // How much later than that a datagram has lately been.
  Duration jitter() const { return std::max(current_.most, previous_.most) - least_; }
  // The clocks' offset plus the path's delay: only its differences mean anything.
  Duration transit() const { return least_; }
  Duration lag_behind(Duration transit) const { return within_cycle(least_ - transit); }

 private:
  static constexpr Duration kPeriod = 1s;
  static constexpr Duration kStampCycle = kTick * 65536;
  // A rise that has lasted this long is a standing queue or a new route, and is followed by
  // degrees.
  static constexpr Duration kLastingRise = 4s;
  static constexpr Duration kRisePerPeriod = 8ms;
  // Clocks drift apart by less than this in a period.
  static constexpr Duration kDrift = 1ms;

  static Duration within_cycle(Duration difference) {
    difference %= kStampCycle;
    if (difference >= kStampCycle / 2) return difference - kStampCycle;
    return difference < -kStampCycle / 2 ? difference + kStampCycle : difference;
  }

  struct Extremes {
    Duration least{};
    Duration most{};
  };

  Duration lateness(wire::Stamp stamp, Time now) const {
    return within_cycle(now.time_since_epoch() - stamp * kTick - least_);
  }

  Extremes current_;
  Extremes previous_;
  Duration least_{};
  Duration settled_{};  // falls with least_ at once, and rises with it late
  Time risen_since_ = kNever;
  Time period_start_ = kLongAgo;
};

}  // namespace fectun
