// Dials a peer's configured address again after the peer has moved away from it. If it is one of
// two gateways, the other now has that address, and the calls with it.
#pragma once

#include "estimator/time.h"

namespace fectun {

class Redial {
 public:
  void on_leaving(Time now) { left_ = now; }
  void on_handshake() { left_ = kNever; }
  bool has_left() const { return left_ != kNever; }
  // It is dialled for a few seconds, and after that only while calls miss the peer where it is now.
  bool is_due(bool calls_miss_peer, Time now) const {
    return has_left() && (calls_miss_peer || now < left_ + kEagerTime);
  }

 private:
  static constexpr Duration kEagerTime = 5s;

  Time left_ = kNever;
};

}  // namespace fectun
