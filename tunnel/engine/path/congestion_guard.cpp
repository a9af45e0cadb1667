#include "tunnel/engine/path/congestion_guard.h"

#include <cmath>

namespace fectun {
namespace {

constexpr Duration kEpoch = 250ms;
constexpr int kLeastSamples = 4;
constexpr Duration kStandingQueue = 10ms;
constexpr Duration kShortestHold = 1s;
constexpr Duration kLongestHold = 32s;
constexpr Duration kCalmToBeFree = 10s;
constexpr Duration kCalmToRaiseBase = 30s;
constexpr double kFirstAllowance = 0.1;
constexpr double kLeastAllowance = 0.01;
constexpr double kMostAllowance = 16;
constexpr double kGrowth = 1.25;
// At a bottleneck that we fill, each repair byte pushes out about one other.
constexpr double kDisplacement = 0.3;
constexpr double kLeastCredit = 3000;
// What each epoch keeps of the counts before it.
constexpr double kFading = 0.97;
// In standard deviations: how far chance may raise a trial's loss.
constexpr double kChance = 2;

double share(size_t part, size_t whole) {
  return static_cast<double>(part) / static_cast<double>(std::max<size_t>(whole, 1));
}

}  // namespace

void CongestionGuard::Losses::blend(double kept, const Losses& more) {
  *this = {kept * datagrams + more.datagrams, kept * bytes + more.bytes,
           kept * lost_bytes + more.lost_bytes, kept * spent + more.spent};
}

void CongestionGuard::on_settled(size_t size, bool lost) {
  const auto bytes = static_cast<double>(size);
  epoch_.losses.blend(1, {1, bytes, lost ? bytes : 0});
}

void CongestionGuard::on_round_trip(Duration round_trip, Duration noise, Time now) {
  epoch_.least_round_trip = std::min(epoch_.least_round_trip, round_trip);
  base_ = std::min(base_, round_trip);
  if (++epoch_.samples < kLeastSamples || now < epoch_.start + kEpoch) return;
  judge_epoch(noise, now);
  follow_base(now);
  if (allowance() != kUnlimited) {
    credit_ = std::min(
        credit_, allowance() * std::max(static_cast<double>(epoch_.payload), kLeastCredit) * 2);
  }
  epoch_ = {};
  epoch_.start = now;
}

void CongestionGuard::on_payload(size_t size, bool video) {
  epoch_.payload += size;
  bottleneck_.on_payload(size, video);
  if (allowance() != kUnlimited) credit_ += allowance() * static_cast<double>(size);
}

void CongestionGuard::spend(size_t size) {
  epoch_.spent += size;
  bottleneck_.on_repair(size);
  credit_ = std::max(0.0, credit_ - static_cast<double>(size));
}

void CongestionGuard::judge_epoch(Duration noise, Time now) {
  const Duration threshold = kStandingQueue + 2 * noise;
  const Duration queue = epoch_.least_round_trip - base_;
  const bool congested = epoch_.marks > 0 || (queue > threshold && epoch_.losses.lost_bytes > 0);
  epoch_.losses.spent = static_cast<double>(epoch_.spent);
  trial_.blend(kFading, epoch_.losses);
  if (congested || queue > threshold) last_congested_ = now;

  if (phase_ == Phase::kFree) {
    if (congested) back_off(now);
  } else if (phase_ == Phase::kQuiet) {
    // Count losses only once our last parity has left, and a round trip has brought news of it.
    const bool is_clear = epoch_.start > quiet_since_ + kEpoch + epoch_.least_round_trip;
    if (is_clear) quiet_.blend(kFading, epoch_.losses);
    trial_ = {};
    quiet_queue_ = queue;
    if (now < quiet_until_ || !is_clear) return;
    phase_ = Phase::kTrial;
    allowance_ = kFirstAllowance;
  } else if (congested && epoch_.spent > 0 && (epoch_.marks > 0 || trial_is_worse(kChance))) {
    back_off(now);
  } else if (congested && trial_.rate() > quiet_.rate() &&
             quiet_.datagrams < trial_.datagrams / 4) {
    // The trial looks worse, but the quiet spell was too short to be sure: add to it.
    go_quiet(kShortestHold, now);
  } else if (queue > quiet_queue_ + threshold && epoch_.spent > 0) {
    allowance_ =
        std::max(std::min(allowance_, share(epoch_.spent, epoch_.payload)) / 2, kLeastAllowance);
  } else if (!congested || epoch_.spent == 0 || !trial_is_worse(0)) {
    allowance_ = std::min(allowance_ * kGrowth, kMostAllowance);
    if (allowance_ > 1) hold_ /= 2;
    if (now < last_congested_ + kCalmToBeFree || allowance_ < kMostAllowance) return;
    phase_ = Phase::kFree;
    allowance_ = kUnlimited;
  }
}

bool CongestionGuard::trial_is_worse(double deviations) const {
  const auto exceeds = [&](const Losses& losses) {
    const double displaced =
        kDisplacement * losses.spent / std::max(losses.bytes, losses.spent + 1);
    const double variance =
        losses.rate() * (1 / std::max(losses.datagrams, 1.0) + 1 / std::max(quiet_.datagrams, 1.0));
    return losses.rate() > quiet_.rate() + displaced + deviations * std::sqrt(variance);
  };
  return exceeds(epoch_.losses) || exceeds(trial_);
}

// A longer route raises the round trip for good; a full queue does too, but it also loses packets.
// So only time without loss can raise the base.
void CongestionGuard::follow_base(Time now) {
  if (epoch_.losses.lost_bytes > 0) return;
  calm_least_ = std::min(calm_least_, epoch_.least_round_trip);
  calm_time_ += std::min<Duration>(now - epoch_.start, 10s);
  if (calm_time_ < kCalmToRaiseBase) return;
  base_ = calm_least_;
  calm_least_ = Duration::max();
  calm_time_ = {};
}

void CongestionGuard::back_off(Time now) {
  hold_ = std::clamp(4 * hold_, kShortestHold, kLongestHold);
  quiet_ = {};
  ++backoffs_;
  go_quiet(hold_, now);
}

void CongestionGuard::go_quiet(Duration hold, Time now) {
  phase_ = Phase::kQuiet;
  allowance_ = 0;
  quiet_since_ = now;
  quiet_until_ = now + hold;
}

}  // namespace fectun
