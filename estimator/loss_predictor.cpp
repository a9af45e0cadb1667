#include "estimator/loss_predictor.h"

#include <algorithm>

namespace fectun::estimator {
namespace {

// How many losses, or datagrams sent in silence, are remembered: some tens of outages.
constexpr float kSilenceMemory = 1000;
// Shorter, so that a spell of jitter does not long hide the losses after it.
constexpr float kOverdueMemory = 200;
// Silence is taken to mean nothing, until one outage's worth of datagrams says otherwise.
constexpr double kSilencePriorWeight = 4;
// Until it is learnt, an overdue ack means that either the datagram or the ack was lost.
constexpr double kOverduePrior = 0.5;
// Silence points to a datagram if it multiplies the odds of its loss by this.
constexpr double kTellingOdds = 2;

}  // namespace

size_t LossPredictor::lag_of(Duration age) {
  return static_cast<size_t>(std::clamp<int64_t>(age / kLagStep, 0, kLags - 1));
}

LossPredictor::Sign LossPredictor::sign_for(Time sent, const Silences& silences, Time now) const {
  const Time telling = sent + kLagStep * lags_[lag_of(now - sent)].best;
  if (silences.holds(telling)) return kSilent;
  return silences.holds(std::min(telling + kLagStep / 2, now)) ? kSilentSoonAfter : kHeard;
}

void LossPredictor::on_settled(const Outlook& datagram, bool lost, bool overdue,
                               const Silences& silences, float crowd, Time now) {
  const size_t last = lag_of(now - datagram.sent);
  const auto is_silent = [&](size_t lag) {
    return silences.holds(datagram.sent + kLagStep * static_cast<int>(lag));
  };
  if (lost || overdue)
    overdue_[datagram.calm][sign_for(datagram.sent, silences, now)].add(lost,
                                                                        kOverdueMemory * crowd);
  lost_ += lost ? 1 : 0;
  expected_ += static_cast<float>(datagram.risk);
  float most = std::max(lost_, expected_);
  if (silences.any_since(datagram.sent, now)) {
    for (size_t lag = 0; lag <= last; ++lag) {
      if (!is_silent(lag)) continue;
      Tally& tally = lags_[lag].silent[datagram.calm];
      tally = {tally.hits + (lost ? 1.0F : 0.0F), tally.trials + 1};
      lags_[lag].expected += static_cast<float>(datagram.risk);
      most = std::max(most, tally.trials);
    }
    if (lost) rank_lags();
  }
  if (most < kSilenceMemory * crowd) return;
  // All fade together, so that they stay comparable.
  const auto halve = [](float& count) { count = count > 1e-3F ? count / 2 : 0; };
  halve(lost_);
  halve(expected_);
  for (Lag& lag : lags_) {
    halve(lag.expected);
    for (Tally& tally : lag.silent) {
      halve(tally.hits);
      halve(tally.trials);
    }
  }
}

// A lag ranks by how many losses silence at that lag predicts, times the share of true alarms.
void LossPredictor::rank_lags() {
  uint8_t best = 0;
  float best_score = 0;
  for (uint8_t index = 0; index < kLags; ++index) {
    Lag& lag = lags_[index];
    const float hits = lag.silent[0].hits + lag.silent[1].hits;
    const float score = hits * hits / (lag.silent[0].trials + lag.silent[1].trials + 1);
    if (score > best_score) {
      best = index;
      best_score = score;
    }
    lag.best = best;
  }
}

double LossPredictor::if_silent(Duration age, double risk, bool calm) const {
  const Lag& lag = lags_[lags_[lag_of(age)].best];
  const double troubled = lag.silent[0].rate(risk, kSilencePriorWeight);
  return std::max(risk, calm ? lag.silent[1].rate(troubled, kSilencePriorWeight) : troubled);
}

LossPredictor::Reading LossPredictor::read(const Outlook& datagram, bool overdue,
                                           const Silences& silences, Time now) const {
  const uint8_t best = lags_[lag_of(now - datagram.sent)].best;
  const Sign sign = sign_for(datagram.sent, silences, now);
  const bool silent = sign == kSilent;
  const Lag& lag = lags_[best];
  const double unheralded = lost_ - lag.silent[0].hits - lag.silent[1].hits;
  const double chance =
      silent
          ? if_silent(now - datagram.sent, datagram.risk, datagram.calm)
          : datagram.risk *
                std::min(1.0, (std::max(unheralded, 0.0) + kSilencePriorWeight) /
                                  (std::max(expected_ - lag.expected, 0.0F) + kSilencePriorWeight));
  if (!overdue)
    return {chance,
            silent && chance * (1 - datagram.risk) > kTellingOdds * datagram.risk * (1 - chance)};
  return {std::max(chance, overdue_[datagram.calm][sign].rate(kOverduePrior, 1)), true};
}

}  // namespace fectun::estimator
