// Whether one flow goes by its relay, directly, or both ways. It keeps to the way that answers.
#pragma once

#include <algorithm>
#include <cstdint>

#include "estimator/time.h"

namespace fectun {

enum class RelayHealth : uint8_t {
  kUp,       // It answers, or the site's own line is out, and the direct path with it.
  kInDoubt,  // It is silent, and nothing says whether it or the line is at fault.
  kLost,
};

class Relaying {
 public:
  enum class State : uint8_t {
    kTrying,      // It is new, and goes by the relay alone.
    kUnanswered,  // No answer has come by the relay in time, so it tries the direct path.
    kRelayed,     // It has been answered by the relay.
    kResuming,  // It was so before this daemon started, and may have been answered directly since.
    kDirect,    // For good: a running flow is never moved to the relay.
  };
  struct Ways {
    bool relay = false;
    bool direct = false;
  };

  // `round_trip` is the relay's.
  void begin(Duration round_trip, Time now) {
    state_ = State::kTrying;
    until_ = now + std::min<Duration>(kPatience + round_trip, kLongestPatience);
  }
  void resume(Time now) {
    state_ = State::kResuming;
    until_ = now + kListeningTime;
  }
  void end() {
    state_ = State::kDirect;
    until_ = decides_ = kNever;
  }

  State state() const { return state_; }
  bool is_answered() const { return state_ == State::kRelayed || state_ == State::kResuming; }
  Time last_answer() const { return last_answer_; }

  // `stays` is for an unanswered flow whose far end is known to accept the relay.
  Ways ways(RelayHealth health, bool is_stun, bool stays) const {
    if (state_ == State::kDirect || state_ == State::kResuming || health == RelayHealth::kLost)
      return {false, true};
    // ICE's checks are made to be tried on every way at once.
    if (state_ == State::kUnanswered && (is_stun || !stays)) return {is_stun, true};
    return {true, health == RelayHealth::kInDoubt};
  }

  void on_relay_answer(Time now) {
    last_answer_ = now;
    if (state_ == State::kDirect) return;
    state_ = State::kRelayed;
    until_ = decides_ = kNever;
  }

  // A packet from the far end has come directly. It counts unless one comes by the relay too.
  void on_direct_answer(RelayHealth health, Duration round_trip, Time now) {
    if (state_ == State::kDirect) return;
    if (decides_ != kNever) {
      is_repeated_ = true;
      return;
    }
    // It was silent while the daemon listened, as a registration is.
    if (state_ == State::kRelayed && last_answer_ == kLongAgo) state_ = State::kResuming;
    const bool is_in_use = state_ == State::kRelayed && health == RelayHealth::kUp;
    // One stray packet must not end the protection of a call that is on mute.
    is_repeated_ = !is_in_use;
    decides_ = now + (is_in_use ? kPatience : kRelayLag) + round_trip;
    if (state_ == State::kTrying) decides_ = std::max(decides_, until_);
    if (state_ == State::kResuming) decides_ = now;
  }

  enum class Event : uint8_t { kNone, kUnanswered, kAnsweredDirectly };
  Event on_timer(Time now) {
    if (now >= decides_) {
      decides_ = kNever;
      if (is_repeated_) return Event::kAnsweredDirectly;
    }
    if (now < until_) return Event::kNone;
    until_ = kNever;
    state_ = state_ == State::kTrying ? State::kUnanswered : State::kRelayed;
    return state_ == State::kUnanswered ? Event::kUnanswered : Event::kNone;
  }
  Time next_deadline() const { return std::min(until_, decides_); }

  // ICMP says that the far end refuses the relay, or has no such port.
  void give_up_waiting(Time now) { until_ = std::min(until_, now); }

 private:
  // Just under the 0.5 s after which STUN and SIP first repeat a request.
  static constexpr Duration kPatience = 450ms;
  static constexpr Duration kLongestPatience = 600ms;
  // How much later than its direct twin an answer may come by the relay, on top of the round trip.
  static constexpr Duration kRelayLag = 150ms;
  // A few packets of a call.
  static constexpr Duration kListeningTime = 150ms;

  State state_ = State::kDirect;
  Time until_ = kNever;    // the end of kTrying or kResuming
  Time decides_ = kNever;  // when it goes directly, unless the relay answers first
  bool is_repeated_ = false;
  Time last_answer_ = kLongAgo;
};

}  // namespace fectun
