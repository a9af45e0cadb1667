// Whether one flow is in the tunnel on this host's word alone, as `direct: false` allows.
#pragma once

#include "tunnel/wire/frames.h"

namespace fectun {

class Claim {
 public:
  enum class State : uint8_t {
    kNone,     // The flow needs a proof, or its peer is down.
    kMade,     // Its packets are sent at once, with no probes.
    kRefused,  // The peer says no. The claim is repeated, and a proof is sought as well.
  };

  State state() const { return state_; }

  void make() {
    if (state_ == State::kNone) state_ = State::kMade;
  }
  void on_verdict(wire::Verdict verdict) {
    state_ = verdict == wire::Verdict::kAccepted ? State::kMade : State::kRefused;
  }
  void withdraw() { state_ = State::kNone; }

 private:
  State state_ = State::kNone;
};

}  // namespace fectun
