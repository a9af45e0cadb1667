// Spreads out the handshakes that we start, since each costs as much as hundreds of packets.
#pragma once

#include <algorithm>
#include <array>

#include "estimator/time.h"

namespace fectun {

class HandshakeRateLimit {
 public:
  // Returns when a handshake may start. Peers that are up, or have calls, do not queue behind the
  // rest.
  Time book(bool urgent, Time now) {
    Time& next = next_[urgent ? 1 : 0];
    const Time turn = std::max(next, now);
    next = turn + kSpacing;
    return turn;
  }

 private:
  static constexpr Duration kSpacing = 1ms;

  std::array<Time, 2> next_{kLongAgo, kLongAgo};
};

}  // namespace fectun
