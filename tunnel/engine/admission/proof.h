// Whether one flow is known to lead to a peer, and when it is next probed if not.
#pragma once

#include "tunnel/engine/admission/probe_group.h"
#include "tunnel/wire/frames.h"

namespace fectun {

class Proof {
 public:
  enum class State : uint8_t {
    kUnanswered,  // No probe has reached the peer, or none has since the proof lapsed.
    kAnswered,    // Probes reach the peer, but something else keeps the flow out of the tunnel.
    kProven,      // The flow may be in the tunnel.
    kSuspended,   // It was proven when every link went out. If its own link stays out, no probe can
                  // prove it again, so it resumes without one when another link returns.
  };

  // A new flow's first probes are this far apart, and there are this many.
  static constexpr Duration kQuickGap = 15ms;
  static constexpr int kQuickProbes = 8;
  // How long an answer is awaited, on top of the round trip.
  static constexpr Duration kLapse = 450ms;
  // For this long after its last probe was due, the peer still delivers the flow.
  static constexpr Duration kLongestSuspension = wire::kProofTerm - wire::kLongestProbeGap;

  explicit Proof(wire::ProofId id = 0) : id_(id) {}

  wire::ProofId id() const { return id_; }
  bool stands() const { return state_ == State::kProven; }
  // When a probe last showed that the tunnel is as quick as the direct path.
  Time last_confirmed() const { return confirmed_; }
  ProbeTimer& timer() { return timer_; }

  // These three are for a proof that does not stand.
  Time next_probe() const;
  bool has_just_begun() const { return state_ != State::kAnswered && attempts_ == 0; }
  bool has_failed(Duration round_trip, Time now) const;

  void on_probe(Time now);
  void on_answer(Time now);
  // The answer was a refusal, so quick probes would not help.
  void on_refusal();
  void confirm(Time now);
  // The answer came by a link on which the tunnel is down. Returns whether enough have done so to
  // show that the link works, and that only the tunnel is blocked there.
  bool on_answer_without_tunnel();
  // A NAT may have just opened for the flow, so its probes start again.
  void hurry();

  void admit();
  void withdraw();
  void lapse();
  void suspend(Time now);
  bool may_resume(Time now) const {
    return state_ == State::kSuspended && now < suspended_ + kLongestSuspension;
  }
  void end_suspension() { suspended_ = kLongAgo; }
  // The peer has bound the old id to other headers, or has forgotten it.
  void rename(wire::ProofId id) { id_ = id; }

 private:
  State state_ = State::kUnanswered;
  wire::ProofId id_;
  ProbeTimer timer_;
  Time confirmed_ = kLongAgo;
  Time suspended_ = kLongAgo;
  int attempts_ = 0;  // since it last stood, or was last hurried
  int answers_without_tunnel_ = 0;
};

}  // namespace fectun
