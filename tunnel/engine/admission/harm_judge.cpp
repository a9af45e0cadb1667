#include "tunnel/engine/admission/harm_judge.h"

#include <cmath>

namespace fectun {
namespace {

constexpr Duration kRecentMemory = 2s;
constexpr Duration kHistoryMemory = 20s;
constexpr double kLeastPackets = 30;
constexpr double kLeastRaces = 90;
// Less than this is hardly heard.
constexpr double kAudibleLoss = 0.015;
constexpr double kSuspectGap = 0.05;
// Repair has to remove a quarter of the direct path's loss to be worth any doubt.
constexpr double kPayingShare = 0.75;
// This many undelivered packets may still be repaired, so they are no sign of harm.
constexpr double kAwaitingRepair = 2;
// In standard deviations.
constexpr double kWorthMoreRaces = 1;
constexpr double kWorthShedding = 1.5;
constexpr double kLikely = 2;
constexpr double kCertain = 3.5;

constexpr Duration kShortestTest = 3s;
constexpr Duration kBetweenTests = 20s;
// Enough for copies of what a mildly lossy path drops.
constexpr double kShedCeiling = 0.15;
constexpr Duration kShedTime = 30s;
// Under a policer, each new trial of the tunnel costs the call some packets.
constexpr Duration kFirstHold = 2min;
constexpr Duration kLongestHold = 16min;

double missing_share(double came, double sent) {
  return sent > 0 ? std::clamp(1 - came / sent, 0.0, 1.0) : 0;
}

// Negative if the later count is in fact the earlier.
template <typename Count>
double rise(Count from, Count to) {
  return static_cast<std::make_signed_t<Count>>(to - from);
}

}  // namespace

void HarmJudge::Counts::blend(double kept, const Counts& more) {
  for (const auto count : {&Counts::races, &Counts::probes, &Counts::tunnel_probes, &Counts::pairs,
                           &Counts::packets, &Counts::arrived, &Counts::delivered})
    this->*count = kept * this->*count + more.*count;
}

double HarmJudge::Counts::direct_loss() const {
  return missing_share(probes, races);
}

double HarmJudge::Counts::raw_loss() const {
  return missing_share(arrived, packets);
}

double HarmJudge::Counts::residual_loss() const {
  return missing_share(delivered, packets);
}

double HarmJudge::Counts::excess() const {
  return (probes - tunnel_probes) / std::sqrt(std::max(probes + tunnel_probes - 2 * pairs, 1.0));
}

bool HarmJudge::repair_pays() const {
  // A young test has too few probes to say by itself that the direct path is good.
  const double direct = std::max(test_.direct_loss(), history_.direct_loss());
  return test_.packets - test_.delivered <= kAwaitingRepair ||
         test_.residual_loss() < kPayingShare * direct;
}

void HarmJudge::on_tally(const wire::TallyFrame& tally, Time now) {
  const wire::TallyFrame before = last_.value_or(tally);
  const Counts more{rise(before.races, tally.races),
                    rise(before.probes, tally.probes),
                    rise(before.tunnel_probes, tally.tunnel_probes),
                    rise(before.pairs, tally.pairs),
                    rise(before.packets, tally.packets),
                    rise(before.arrived, tally.arrived),
                    rise(before.delivered, tally.delivered)};
  last_ = tally;
  const Duration gap = now - std::exchange(last_time_, now);
  // What a long gap lost, it lost to an outage, of which the lapse of proofs takes care.
  if (more.races < 0 || more.packets < 0 || gap > kRecentMemory || holds_direct(now)) return;
  const auto fading = [&](Duration memory) {
    return std::exp(-to_seconds(gap) / to_seconds(memory));
  };
  recent_.blend(fading(kRecentMemory), more);
  history_.blend(fading(kHistoryMemory), more);
  test_.blend(1, more);
  if (test_began_ != kLongAgo) {
    judge_test(now);
  } else if (is_suspect(now)) {
    begin_test(now);
  }
}

double HarmJudge::ceiling(Time now) const {
  if (now < shed_until_) return kShedCeiling;
  return kUnlimited;
}

bool HarmJudge::looks_worse() const {
  return recent_.residual_loss() >= history_.direct_loss() + kSuspectGap;
}

bool HarmJudge::is_suspect(Time now) const {
  if (recent_.packets < kLeastPackets || now < test_ended_ + kRecentMemory) return false;
  if (looks_worse()) return true;
  const bool loses_more_often = recent_.raw_loss() >= history_.direct_loss() + kSuspectGap &&
                                history_.packets - history_.delivered > kAwaitingRepair;
  return now >= test_ended_ + kBetweenTests &&
         (recent_.residual_loss() >= kAudibleLoss || loses_more_often);
}

void HarmJudge::judge_test(Time now) {
  // Each look is a chance to be misled, so the first few must be certain, unless a test has
  // just found harm.
  const bool audible =
      test_.residual_loss() >= kAudibleLoss && (test_.races >= kLeastRaces || now < shed_until_);
  const double excess = repair_pays() ? 0 : test_.excess();
  if (now >= shed_until_ && excess >= (audible ? kWorthShedding : kCertain)) {
    shed_until_ = now + kShedTime;
    return begin_test(now);
  }
  if (excess < (audible ? kLikely : kCertain)) {
    const bool undecided = excess >= kWorthMoreRaces || looks_worse();
    if (!is_testing(now) || (now >= test_began_ + kShortestTest && !undecided)) end_test(now);
    return;
  }
  const bool recurs = now < direct_until_ + kLongestHold;
  hold_ = recurs ? std::min(2 * hold_, kLongestHold) : kFirstHold;
  direct_until_ = now + hold_;
  // The next trial starts out gently, and needs only one test to fail.
  shed_until_ = direct_until_ + kShedTime;
  recent_ = {};
  end_test(now);
}

void HarmJudge::begin_test(Time now) {
  test_ = {};
  test_began_ = now;
}

void HarmJudge::end_test(Time now) {
  test_began_ = kLongAgo;
  test_ended_ = now;
}

}  // namespace fectun
