// Tells a peer that has restarted elsewhere from a second machine that holds its key.
#pragma once

#include "tunnel/engine/path/liveness.h"

namespace fectun {

// The newcomer waits while the daemon that we know is asked whether it is still there.
class DuplicateKeyCheck {
 public:
  enum class Outcome : uint8_t { kAsk, kWait, kBothAlive, kGone };

  Outcome on_newcomer(const Liveness& incumbent, Duration round_trip, Time now) {
    const bool fresh = now > std::exchange(last_heard_, now) + kAbsence;
    if (fresh || (incumbent.last_acked() > asked_ + round_trip / 2 && now > asked_ + kAskAgain)) {
      asked_ = now;
      return Outcome::kAsk;
    }
    // An ack that came any sooner may have left before the question was put.
    if (incumbent.last_acked() > asked_ + round_trip / 2) return Outcome::kBothAlive;
    return now >= asked_ + 2 * round_trip + kPatience ? Outcome::kGone : Outcome::kWait;
  }

 private:
  static constexpr Duration kPatience = 350ms;
  static constexpr Duration kAskAgain = 2s;
  static constexpr Duration kAbsence = 5s;

  Time asked_ = kLongAgo;
  Time last_heard_ = kLongAgo;
};

}  // namespace fectun
