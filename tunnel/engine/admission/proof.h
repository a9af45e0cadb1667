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

  // These three are for a proof that does not stand. A lossy path takes `per_answer` probes to
  // bring one answer, and that many count as one attempt.
  Time next_probe(Duration round_trip, int per_answer) const {
    // On a good path the first two are answered, and more would only fill a narrow line.
    if (per_answer == 1 && attempts_ == 1) return timer_.last + kSecondGap;
    if (per_answer == 1 && attempts_ == 2)
      return timer_.last + std::min(round_trip + kSecondGap, kLongestThirdGap);
    const int slow =
        attempts_ / per_answer - (confirmed_ != kLongAgo ? kQuickProbesAfterLapse : kQuickProbes);
    if (slow < 0) return timer_.last + kQuickGap;
    return timer_.last +
           std::min(kFirstSlowGap * (1 << std::min(slow, 16)),
                    state_ == State::kAnswered ? wire::kLongestProbeGap : kLongestUnansweredGap);
  }

  bool has_just_begun() const { return state_ != State::kAnswered && attempts_ == 0; }
  bool has_failed(Duration round_trip, int per_answer, Time now) const {
    return state_ != State::kAnswered && attempts_ >= kQuickProbes * per_answer &&
           now > timer_.unanswered_since + kLapse + round_trip;
  }

  int attempts() const { return attempts_; }

  void on_probe(Time now) {
    timer_.on_probe(now);
    if (!stands()) ++attempts_;
  }

  void on_answer(Time now) {
    if (!stands() && !may_resume(now)) state_ = State::kAnswered;
  }

  // The answer was a refusal, so quick probes would not help.
  void on_refusal(int per_answer) {
    state_ = State::kAnswered;
    timer_.unanswered_since = kNever;
    attempts_ = std::max(attempts_, kQuickProbes * per_answer);
    confirmed_ = kLongAgo;
  }

  void confirm(Time now) {
    if (!stands()) state_ = State::kAnswered;
    timer_.unanswered_since = kNever;
    confirmed_ = now;
    answers_without_tunnel_ = 0;
  }

  // The answer came by a link on which the tunnel is down. Returns whether enough have done so to
  // show that the link works, and that only the tunnel is blocked there.
  bool on_answer_without_tunnel() { return ++answers_without_tunnel_ >= kAnswersToGoDirect; }

  // The peer has seen the flow itself, so its probes can begin.
  void on_seen() {
    attempts_ = 0;
    timer_ = {};
  }

  // A NAT may have just opened for the flow, so its probes start again.
  void hurry() {
    if (state_ != State::kAnswered) attempts_ = 0;
  }

  void admit() {
    state_ = State::kProven;
    attempts_ = 0;
  }

  // Returns whether it stood.
  bool withdraw() {
    attempts_ = 0;
    timer_.unanswered_since = kNever;
    if (!stands()) return false;
    state_ = State::kAnswered;
    return true;
  }

  // Call these after withdraw(). A suspension outranks a lapse, so that the flow can resume.
  void lapse() {
    if (state_ != State::kSuspended) state_ = State::kUnanswered;
  }
  void suspend(Time now) {
    state_ = State::kSuspended;
    suspended_ = now;
  }

  bool may_resume(Time now) const {
    return state_ == State::kSuspended && now < suspended_ + kLongestSuspension;
  }
  void end_suspension() { suspended_ = kLongAgo; }
  // The peer has bound the old id to other headers, or has forgotten it.
  void rename(wire::ProofId id) { id_ = id; }

 private:
  // A flow that has been proven before most likely can be again, so it gets more quick probes.
  static constexpr int kQuickProbesAfterLapse = 40;
  static constexpr Duration kSecondGap = 35ms;
  static constexpr Duration kLongestThirdGap = 115ms;
  // After the quick probes, the gaps double from this.
  static constexpr Duration kFirstSlowGap = 250ms;
  static constexpr Duration kLongestUnansweredGap = 5min;
  static constexpr int kAnswersToGoDirect = 8;

  State state_ = State::kUnanswered;
  wire::ProofId id_;
  ProbeTimer timer_;
  Time confirmed_ = kLongAgo;
  Time suspended_ = kLongAgo;
  int attempts_ = 0;  // since it last stood, or was last hurried
  int answers_without_tunnel_ = 0;
};

}  // namespace fectun
