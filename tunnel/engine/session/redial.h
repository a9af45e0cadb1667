// A peer that is up may move away from the address that the policy gives it. If it is one of two
// gateways, the other then has that address, and the calls with it.
#pragma once

#include "estimator/time.h"

namespace fectun {

class Redial {
 public:
  void on_leaving(Time now) { left_ = now; }
  void on_handshake() { left_ = kNever; }
  // Whether to call that address. `in_vain` says that calls do not lead to where the peer is now.
  bool redials(bool in_vain, Time now) const {
    return left_ != kNever && (in_vain || now < left_ + kEagerTime);
  }
  bool has_left() const { return left_ != kNever; }

 private:
  static constexpr Duration kEagerTime = 5s;

  Time left_ = kNever;
};

}  // namespace fectun
