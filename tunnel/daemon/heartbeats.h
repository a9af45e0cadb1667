// When to renew the kernel's leases, and for how long: briefly and often while there are calls, so
// that a freeze costs them little.
#pragma once

#include "tunnel/linux/lease.h"

namespace fectun {

class Heartbeats {
 public:
  void on_call_packet(Time now) {
    // A long lease must not outlast the start of a call.
    if (term_ == Term::kLong) last_ = kLongAgo;
    last_packet_ = now;
  }

  // The term of one to send now. It comes early if the loop is awake, which saves a wake-up.
  std::optional<Term> due(Time now) {
    if (now < next() - gap() / kEarlyShare) return std::nullopt;
    last_ = now;
    return term_ = now < last_packet_ + kCallMemory ? Term::kShort : Term::kLong;
  }
  Time next() const { return last_ + gap(); }

 private:
  // Longer than a pause in speech.
  static constexpr Duration kCallMemory = 10s;
  static constexpr int kEarlyShare = 3;

  // Two in a row may be late within a short lease, and one within a long one.
  Duration gap() const {
    return term_ == Term::kShort ? Lease::kShortTerm * 3 / 10 : Lease::kLongTerm * 6 / 13;
  }

  Term term_ = Term::kLong;
  Time last_ = kLongAgo;
  Time last_packet_ = kLongAgo;
};

}  // namespace fectun
