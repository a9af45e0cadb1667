#include "estimator/path_odds.h"

#include <algorithm>
#include <utility>

namespace fectun::estimator {
namespace {

using News = Attempt::News;

// One more copy is expected for each such time before the deadline, and they share the credit.
constexpr Duration kTimeForOneMore = 22ms;
// A link that has just come and gone again is flickering, and brief openings are then this much
// likelier.
constexpr Duration kFlickerTime = 35ms;
constexpr double kFlickerGain = 4;
// Any outage may let one datagram through. It also lets CopyRecord correct a kind that is thought
// useless.
constexpr double kStrayOpening = 0.01;

// A few seconds.
constexpr float kSlotsAveraged = 256;

// Whether an ack will settle the question while there is still time.
bool ack_comes_in_time(const Occasion& occasion, Time now) {
  return occasion.time_left > Duration{} &&
         occasion.attempts.back().sent + occasion.ack_wait < now + occasion.time_left;
}

// Bayes' rule: moves `prior` by as much as some evidence has moved `before` to `after`.
double shifted(double prior, double before, double after) {
  const double lost = prior * after * (1 - before);
  const double arrived = (1 - prior) * (1 - after) * before;
  return lost + arrived > 0 ? lost / (lost + arrived) : prior;
}

}  // namespace

void PathOdds::on_heard(bool unbroken, Time now) {
  silences_.on_heard(unbroken, now);
  if (!unbroken) risk_.on_trouble(now);
}

void PathOdds::on_settled(Time sent, Risk::Situation situation, bool lost, bool overdue, Time now) {
  if (const int64_t slot = sent.time_since_epoch() / Bursts::kSlot;
      std::exchange(slot_, slot) != slot)
    crowd_ +=
        (static_cast<float>(std::max(std::exchange(in_slot_, 0), 1)) - crowd_) / kSlotsAveraged;
  ++in_slot_;
  predictor_.on_settled({sent, risk_.in(situation), Risk::is_calm(situation)}, lost, overdue,
                        silences_, crowd_, now);
  bursts_.on_settled(sent, silences_.age_at(sent), lost);
  risk_.on_settled(sent, situation, lost, crowd_, now);
}

PathOdds::Worth PathOdds::worth_of_copy(const Occasion& occasion, Time now) {
  const Risk::Situation present = situation(now);
  const Doubt doubt = doubt_of(occasion.attempts, present, now);
  if (!doubt.latest && ack_comes_in_time(occasion, now)) return {};
  const double risk = risk_.in(present);
  const Attempt& latest = occasion.attempts.back();
  const Duration silence = silences_.age_at(now);
  double saves = doubt.missing * (1 - bursts_.stays_down(now - latest.sent, silence, risk));
  // For a known loss an early copy costs no more, since one that arrives makes later ones needless.
  if (latest.news == News::kLost) return {saves, doubt.first};

  if (occasion.time_left > Duration{}) saves *= need_before_deadline(occasion, risk, now);
  const Duration budget =
      std::max<Duration>(now + occasion.time_left - occasion.attempts.front().sent, 1us);
  const CopyRecord::Kind kind =
      CopyRecord::kind_of(ratio(occasion.time_left, budget), silence, risk_.recent_rate(),
                          occasion.attempts.size() > 1);
  saves += kStrayOpening * doubt.missing;
  const bool recorded = copies_.expect(kind, saves, now);
  return {copies_.corrected(kind, saves), doubt.first, recorded ? kind : CopyRecord::kUnrecorded};
}

PathOdds::Doubt PathOdds::doubt_of(std::span<const Attempt> attempts, Risk::Situation situation,
                                   Time now) const {
  const double risk = risk_.in(situation);
  Doubt doubt;
  for (size_t index = 0; index < attempts.size(); ++index) {
    const auto [sent, news] = attempts[index];
    LossPredictor::Reading reading{1, true};
    if (news != News::kLost) {
      reading = predictor_.read({sent, risk, Risk::is_calm(situation)}, news == News::kOverdue,
                                silences_, now);
      if (index > 0) {
        const Duration gap = sent - attempts[index - 1].sent;
        reading.lost =
            shifted(bursts_.stays_down(gap, silences_.age_at(sent), risk), risk, reading.lost);
      }
    }
    doubt = {doubt.missing * reading.lost, index == 0 ? reading.predicts_loss : doubt.first,
             reading.predicts_loss};
  }
  return doubt;
}

// How likely it is that no later copy would do. Once the path is back, that takes another outage.
double PathOdds::need_before_deadline(const Occasion& occasion, double risk, Time now) const {
  const Duration until_asked = std::min(occasion.time_left, occasion.ack_wait);
  double need = bursts_.relapses(until_asked, risk) * ratio(kTimeForOneMore, occasion.time_left);
  if (occasion.time_left > until_asked)
    need *= bursts_.stays_down(occasion.time_left - until_asked, Duration{}, risk);
  const Duration silence = silences_.age_at(now);
  const bool flickers = silence >= Duration{} && silence < kFlickerTime &&
                        now - silence > occasion.attempts.front().sent + occasion.ack_wait;
  return flickers ? need * kFlickerGain : need;
}

void PathOdds::review(std::span<const Weighed> occasions, Time deadline, Duration ack_wait) {
  // We hear that the path is back after half a round trip, and could then still send a copy.
  const Duration notice = ack_wait / 2 - Bursts::kSlot / 2;
  const auto had_later_chance = [&](Time time) {
    for (Time later = deadline; later > time + Bursts::kSlot / 2; later -= Bursts::kSlot) {
      if (bursts_.passed_at(later)) return true;
      if (later - Bursts::kSlot < time + notice) break;
    }
    return false;
  };
  const auto arrivals =
      std::ranges::count(occasions, Weighed::Outcome::kArrived, &Weighed::outcome);
  for (const Weighed& each : occasions) {
    const bool saves = each.outcome == Weighed::Outcome::kNotSent
                           ? arrivals == 0 && bursts_.passed_at(each.time)
                           : each.outcome == Weighed::Outcome::kArrived && arrivals == 1 &&
                                 !had_later_chance(each.time);
    if (saves) copies_.on_saved(each.kind);
  }
}

Time PathOdds::next_doubt(double chance, Duration age, Time now) const {
  const Risk::Situation present = situation(now);
  const double risk = risk_.in(present);
  if (risk >= chance) return now;
  if (predictor_.if_silent(age, risk, Risk::is_calm(present)) < chance) return kNever;
  return silences_.any_since(now - age, now) ? now : silences_.onset();
}

}  // namespace fectun::estimator
