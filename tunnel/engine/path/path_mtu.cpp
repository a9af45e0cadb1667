#include "tunnel/engine/path/path_mtu.h"

#include <array>

namespace fectun {
namespace {

constexpr auto kLadder =
    std::to_array<size_t>({576, 800, 1000, 1100, 1200, 1280, 1360, 1420, 1460, 1492, 1500});
constexpr size_t kFirstRung = 5;
constexpr int kProbeAttempts = 3;
// Time for a later datagram to clear the size of suspicion, and between probes.
constexpr Duration kPause = 50ms;
constexpr Duration kProbeTimeout = 1500ms;
constexpr Duration kClimbInterval = 5s;
constexpr Duration kCheckInterval = 1s;

}  // namespace

PathMtu::PathMtu() : rung_(kFirstRung) {}

size_t PathMtu::size() const {
  return kLadder[rung_];
}

void PathMtu::want_more(Time now) {
  if (next_probe_ == kNever && now >= next_climb_ && rung_ + 1 < kLadder.size())
    start_probing(rung_ + 1, now);
}

void PathMtu::on_settled(int64_t number, size_t size, bool lost, Time now) {
  if (number == probe_ && !lost) return on_probe_result(false, now);
  if (number == probe_) return;
  // The probe is lost. If the small ping behind it is too, that was an outage, and says nothing of
  // sizes.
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

std::optional<size_t> PathMtu::probe_due(Time now) const {
  return now >= next_probe_ ? std::optional(kLadder[probed_rung_]) : std::nullopt;
}

void PathMtu::probe_sent(int64_t number, Time now) {
  probe_ = number;
  next_probe_ = now + kProbeTimeout;
}

void PathMtu::start_probing(size_t rung, Time now) {
  probed_rung_ = rung;
  failures_ = 0;
  next_probe_ = now;
}

void PathMtu::on_probe_result(bool lost, Time now) {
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
    // Falling to the bottom rung gets every size through at once; the climb finds the true limit.
    rung_ = lost ? 0 : probed_rung_;
    if (rung_ + 1 < kLadder.size()) start_probing(rung_ + 1, now);
  }
}

}  // namespace fectun
