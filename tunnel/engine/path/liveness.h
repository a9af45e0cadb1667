// Decides when to ping a peer, and when it is gone.
#pragma once

#include <algorithm>

#include "tunnel/wire/timing.h"

namespace fectun {

// Only an ack shows that our datagrams arrive: hearing from a peer proves the other direction.
class Liveness {
 public:
  void on_sent_wanting_ack(Time now) { waiting_since_ = std::min(waiting_since_, now); }
  void on_ping(Time now) {
    last_ping_ = now;
    follow_up_ = kNever;
  }
  void ping_at(Time time) { follow_up_ = time; }
  // A hole counts as a loss only once something later is acknowledged, so a ping follows it.
  void on_open_hole(Time now) { follow_up_ = now + kPingSpacing; }

  // `all` says that nothing which wants an ack is outstanding any more.
  void on_acked(bool all, Time now) {
    follow_up_ = kNever;
    last_acked_ = now;
    waiting_since_ = all ? kNever : now;
  }

  void on_heard(bool with_data, Time now) {
    last_heard_ = now;
    if (with_data) last_data_ = now;
  }

  // There is a sign that the path works but the peer's daemon is dead. Any datagram from it refutes
  // that.
  void on_sign_of_death(Time now) { sign_of_death_ = now; }
  bool seems_dead() const { return sign_of_death_ > std::max(last_heard_, waiting_since_); }

  // Long enough to sit out an outage of a second, short enough to be bypassing within 1.5.
  Time gives_up_at(Duration round_trip) const {
    if (seems_dead()) return waiting_since_ + round_trip + wire::kLongestAckDelay;
    return waiting_since_ + std::max<Duration>(1150ms + round_trip / 2, 3 * round_trip);
  }

  Time next_ping(Duration round_trip, Duration keepalive) const {
    if (follow_up_ != kNever) return follow_up_;
    if (waiting_since_ != kNever) {
      return std::max(waiting_since_ + round_trip + kPatience, last_ping_ + kPingSpacing);
    }
    // When a call falls silent, a NAT in front of us may have moved: tell the peer where we are.
    if (last_heard_ < last_data_ + kWatchAfterData) return last_heard_ + kSilence;
    return last_acked_ + keepalive;
  }

  bool call_has_paused(Time now) const {
    return last_heard_ < last_data_ + kWatchAfterData && now >= last_heard_ + kSilence;
  }
  // kNever while no ack is awaited.
  Time waiting_since() const { return waiting_since_; }
  bool had_data_lately(Time now) const { return now < last_data_ + kWatchAfterData; }
  Time last_heard() const { return last_heard_; }
  Time last_ping() const { return last_ping_; }
  Time last_acked() const { return last_acked_; }

 private:
  static constexpr Duration kPatience = 2 * wire::kLazyAckWait;
  static constexpr Duration kPingSpacing = 50ms;
  static constexpr Duration kSilence = 300ms;
  static constexpr Duration kWatchAfterData = 1s;

  Time waiting_since_ = kNever;
  Time follow_up_ = kNever;
  Time last_ping_ = kLongAgo;
  Time last_acked_ = kLongAgo;
  Time last_heard_ = kLongAgo;
  Time last_data_ = kLongAgo;
  Time sign_of_death_ = kLongAgo;
};

}  // namespace fectun
