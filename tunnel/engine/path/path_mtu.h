// Finds the largest datagram that the path carries, by probing alone (after RFC 8899).
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "estimator/time.h"

namespace fectun {

// Sizes include the IP and UDP headers. Nothing is probed until traffic gives a reason, so a call
// of small packets pays nothing.
class PathMtu {
 public:
  PathMtu() : rung_(kFirstRung) {}

  size_t size() const { return kLadder[rung_]; }

  // Traffic would have filled a larger datagram.
  void want_more(Time now) {
    if (next_probe_ == kNever && now >= next_climb_ && rung_ + 1 < kLadder.size())
      start_probing(rung_ + 1, now);
  }

  void on_settled(int64_t number, size_t size, bool lost, Time now) {
    if (number == probe_ && !lost) return on_probe_result(false, now);
    if (number == probe_) return;
    // The probe is lost. If the small ping behind it is too, that was an outage, and says nothing
    // of sizes.
    if (number - 1 == probe_) {
      if (!lost) return on_probe_result(true, now);
      probe_.reset();
      next_probe_ = now + kPause;
      return;
    }
    if (lost) {
      if (next_probe_ != kNever || size <= kLadder[0] || size > kLadder[rung_]) return;
      suspect_size_ = size;
      start_probing(rung_, std::max(now + kPause, next_check_));
    } else if (suspect_size_ != 0 && size >= suspect_size_) {
      suspect_size_ = 0;
      probe_.reset();
      next_probe_ = kNever;
    }
  }

  // The size of a probe to send now, if one is due. Report it with probe_sent().
  std::optional<size_t> probe_due(Time now) const {
    return now >= next_probe_ ? std::optional(kLadder[probed_rung_]) : std::nullopt;
  }

  void probe_sent(int64_t number, Time now) {
    probe_ = number;
    next_probe_ = now + kProbeTimeout;
  }

  Time next_deadline() const { return next_probe_; }

 private:
  static constexpr auto kLadder =
      std::to_array<size_t>({576, 800, 1000, 1100, 1200, 1280, 1360, 1420, 1460, 1492, 1500});
  static constexpr size_t kFirstRung = 5;
  static constexpr int kProbeAttempts = 3;
  // The wait between probes, and before a lost large datagram casts doubt on the size.
  static constexpr Duration kPause = 50ms;
  static constexpr Duration kProbeTimeout = 1500ms;
  static constexpr Duration kClimbInterval = 5s;
  static constexpr Duration kCheckInterval = 1s;

  void start_probing(size_t rung, Time now) {
    probed_rung_ = rung;
    failures_ = 0;
    next_probe_ = now;
  }

  void on_probe_result(bool lost, Time now) {
    probe_.reset();
    if (lost && ++failures_ < kProbeAttempts) {
      next_probe_ = now + kPause;
      return;
    }
    const bool was_check = suspect_size_ != 0;
    suspect_size_ = 0;
    next_probe_ = kNever;
    if (was_check && !lost) {
      next_check_ = now + kCheckInterval;
    } else if (!was_check && lost) {
      next_climb_ = now + kClimbInterval;
    } else {
      // Dropping to the smallest size gets every packet through at once. Probes then find the true
      // limit.
      rung_ = lost ? 0 : probed_rung_;
      if (rung_ + 1 < kLadder.size()) start_probing(rung_ + 1, now);
    }
  }

  size_t rung_;
  size_t probed_rung_ = 0;
  std::optional<int64_t> probe_;
  int failures_ = 0;
  size_t suspect_size_ = 0;
  Time next_probe_ = kNever;
  Time next_climb_ = kLongAgo;
  Time next_check_ = kLongAgo;
};

}  // namespace fectun
