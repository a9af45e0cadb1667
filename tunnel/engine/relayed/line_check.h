// Tells a silent relay from an outage of the site's own line, by pinging a call's far end directly.
#pragma once

#include <optional>

#include "tunnel/engine/host/relay_output.h"

namespace fectun {

// In an outage the direct path is out too, and sending a call that way would only show the far end
// a second address as the line came back. Not every far end answers pings, so one that does is
// looked for while all is well.
class LineCheck {
 public:
  enum class Line : uint8_t { kUnknown, kOut, kWorks };

  explicit LineCheck(RelayOutput& output) : output_(output) {}

  // A call has a new far end, which may answer where the last did not.
  void start_over() { tries_ = 0; }

  // For each packet of an answered call. `silent_since` is kNever while the relay answers.
  void on_packet(const Address& remote, Time silent_since, Time now) {
    if (now >= silent_since + kSuspicion) {
      if (line(silent_since, now) == Line::kOut && now >= last_ping_ + kGapInSilence) ping(now);
    } else if (now >= last_ping_ + gap(now)) {
      ++tries_;
      // One that answers is kept for as long as it does.
      if (!has_witness(now)) asked_ = remote;
      ping(now);
    }
  }

  void on_echo(const Address& remote, Time silent_since, Time now) {
    if (remote != asked_) return;
    if (now < silent_since + kSuspicion) {
      witnessed_ = now;
      tries_ = 0;
      return;
    }
    if (first_echo_ < silent_since) first_echo_ = now;
    last_echo_ = now;
  }

  Line line(Time silent_since, Time now) const {
    if (first_echo_ >= silent_since && last_echo_ >= first_echo_ + kLead) return Line::kWorks;
    return has_witness(silent_since) && now < silent_since + kLongestTrust ? Line::kOut
                                                                           : Line::kUnknown;
  }

 private:
  static constexpr Duration kGap = 10s;
  static constexpr Duration kQuickGap = 200ms;
  static constexpr int kQuickTries = 8;
  // Longer than an ack may wait.
  static constexpr Duration kSuspicion = 130ms;
  static constexpr Duration kGapInSilence = 35ms;
  // As an outage ends, echoes may be a little ahead of the relay.
  static constexpr Duration kLead = 100ms;
  // The far end may itself have stopped answering pings.
  static constexpr Duration kLongestTrust = 20s;

  bool has_witness(Time when) const { return when < witnessed_ + 3 * kGap; }
  // The line loses pings too, so one that is not answered is soon repeated.
  Duration gap(Time now) const {
    return tries_ < kQuickTries && (tries_ > 0 || !has_witness(now)) ? kQuickGap : kGap;
  }
  void ping(Time now) {
    last_ping_ = now;
    output_.send_echo(asked_);
  }

  RelayOutput& output_;
  Address asked_;
  int tries_ = 0;  // since the last echo
  Time last_ping_ = kLongAgo;
  Time witnessed_ = kLongAgo;  // its last echo while the relay answered
  Time first_echo_ = kLongAgo;
  Time last_echo_ = kLongAgo;
};

}  // namespace fectun
