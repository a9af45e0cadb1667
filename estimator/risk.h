// The chance that a datagram sent now is lost, by what has followed moments like this one.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "estimator/tally.h"
#include "estimator/time.h"

namespace fectun::estimator {

// A *situation* is how long ago there was trouble, and how heavy the losses have lately
// been. Each has its own rate of loss. So where losses come in clusters, the first one raises the
// risk at once and a quiet second lowers it; where they are scattered, all situations learn the
// same.
class Risk {
 public:
  using Situation = uint8_t;

  Situation situation(Time now) const {
    const auto spell =
        std::ranges::upper_bound(kQuietSpells, now - last_report_) - kQuietSpells.begin();
    const auto weight =
        std::ranges::upper_bound(kWeightBounds, recent_rate()) - kWeightBounds.begin();
    return static_cast<Situation>(spell * kWeights + weight);
  }

  double in(Situation situation) const {
    return followed_[situation].rate(recent_rate(), kRiskPriorWeight);
  }

  // For each datagram in the order of sending, with the situation in which it left. `crowd`
  // of them leave at about one time.
  void on_settled(Time sent, Situation situation, bool lost, float crowd, Time now) {
    const double kept = kept_after(sent - last_sent_, kRecent);
    last_sent_ = sent;
    recent_sent_ = recent_sent_ * kept + 1;
    recent_lost_ = (recent_lost_ > 1e-6 ? recent_lost_ * kept : 0) + (lost ? 1 : 0);
    followed_[situation].add(lost, kRiskMemory * crowd);
    if (lost) last_report_ = now;
  }

  // A sign of loss that is not yet certain, or not in our direction.
  void on_trouble(Time now) { last_report_ = now; }

  // Far from any loss.
  static bool is_calm(Situation situation) {
    return situation / kWeights >= kQuietSpells.size() - 1;
  }
  double recent_rate() const { return recent_lost_ / (recent_sent_ + kBenefitOfDoubt); }

 private:
  // About as long as a bad stretch takes to show its weight.
  static constexpr Duration kRecent = 3s;
  // This many clean datagrams are always counted in, so that one lost ping is not taken for an
  // outage.
  static constexpr double kBenefitOfDoubt = 25;
  // A situation is expected to go on like the recent past, until it has seen a few seconds of a
  // call.
  static constexpr double kRiskPriorWeight = 200;
  // In datagrams: enough to tell a rate of 1% to a tenth.
  static constexpr float kRiskMemory = 10000;

  // Doubling steps, from a gap inside a cluster to one between clusters.
  static constexpr auto kQuietSpells =
      std::to_array<Duration>({200ms, 400ms, 800ms, 1600ms, 3200ms, 12800ms});
  // Shares lost: stray losses, steady ones, and a link that is down much of the time.
  static constexpr auto kWeightBounds = std::to_array({0.015, 0.05, 0.15});
  static constexpr size_t kWeights = kWeightBounds.size() + 1;

  std::array<Tally, (kQuietSpells.size() + 1) * kWeights> followed_{};
  double recent_lost_ = 0;
  double recent_sent_ = 0;
  Time last_sent_ = kLongAgo;
  Time last_report_ = kLongAgo;
};

}  // namespace fectun::estimator
