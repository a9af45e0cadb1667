#include "estimator/risk.h"

#include <algorithm>

namespace fectun::estimator {
namespace {

// About as long as a bad stretch takes to show its weight.
constexpr Duration kRecent = 3s;
// Clean datagrams that are always counted in, lest one lost ping pass for an outage.
constexpr double kBenefitOfDoubt = 25;
// A situation is expected to go on like the recent past, until it has seen a few seconds of a call.
constexpr double kRiskPriorWeight = 200;
// In datagrams: enough to tell a rate of 1% to a tenth.
constexpr float kRiskMemory = 10000;

}  // namespace

double Risk::recent_rate() const {
  return recent_lost_ / (recent_sent_ + kBenefitOfDoubt);
}

Risk::Situation Risk::situation(Time now) const {
  const auto spell =
      std::ranges::upper_bound(kQuietSpells, now - last_report_) - kQuietSpells.begin();
  const auto weight =
      std::ranges::upper_bound(kWeightBounds, recent_rate()) - kWeightBounds.begin();
  return static_cast<Situation>(spell * kWeights + weight);
}

double Risk::in(Situation situation) const {
  return followed_[situation].rate(recent_rate(), kRiskPriorWeight);
}

void Risk::on_settled(Time sent, Situation situation, bool lost, float crowd, Time now) {
  const double kept = kept_after(sent - last_sent_, kRecent);
  last_sent_ = sent;
  recent_sent_ = recent_sent_ * kept + 1;
  recent_lost_ = (recent_lost_ > 1e-6 ? recent_lost_ * kept : 0) + (lost ? 1 : 0);
  followed_[situation].add(lost, kRiskMemory * crowd);
  if (lost) last_report_ = now;
}

}  // namespace fectun::estimator
