#include "estimator/link_choice.h"

#include <algorithm>
#include <tuple>

namespace fectun::estimator {
namespace {

// A link's cost is a round trip, in which a loss of 2% weighs as much as 20 ms.
constexpr Duration kCostOfLosingAll = 1s;
constexpr Duration kCostOfCongestion = 100ms;
// Links that differ by less than both are of like quality.
constexpr Duration kLeastAdvantage = 20ms;
constexpr int kAdvantageShare = 4;
constexpr Duration kTimeToConvince = 2s;
constexpr Duration kLeastReign = 30s;
// Links come up one by one. For this long, the policy's order decides among those that are alike.
constexpr Duration kSettlingTime = 1s;

// Copies bridge this much. Past it, sending twice is a waste.
constexpr Duration kTimeToGiveWay = 350ms;
// A link that fails again soon after its return, as one that the calls congest does, waits longer.
constexpr Duration kFirstProbation = 300ms;
constexpr Duration kLongestProbation = 10s;
constexpr Duration kRelapseTime = 3s;

// An ack is overdue once it is later than the last few by `margin`. A round trip that has risen by
// 1/`rise_share` of the budget keeps all acks overdue, since the next rise would be seen too late.
struct Thrift {
  Duration margin;
  int rise_share;
};
constexpr Thrift kLavish{4ms, 10};
constexpr Thrift kSparing{12ms, 5};
// For the timers and the acks' own granularity.
constexpr Duration kLeeway = 8ms;

Duration cost(const LinkView& link) {
  return link.round_trip + std::chrono::duration_cast<Duration>(kCostOfLosingAll * link.loss) +
         (link.congested ? kCostOfCongestion : 0ms);
}

Duration clear_lead_over(const LinkView& link) {
  return std::max(kLeastAdvantage, cost(link) / kAdvantageShare);
}

bool is_clearly_better(const LinkView& one, const LinkView& other) {
  return cost(other) - cost(one) > clear_lead_over(other);
}

bool is_listed_before(const LinkView& one, const LinkView& other) {
  return one.here + one.there < other.here + other.there;
}

// The lead that unseats a link is twice the one under which it returns, so they do not take turns.
bool outdoes(const LinkView& rival, const LinkView& normal) {
  if (rival.metered != normal.metered) return false;
  if (is_listed_before(rival, normal))
    return cost(rival) - cost(normal) < clear_lead_over(rival) / 2;
  return normal.well_measured && is_clearly_better(rival, normal);
}

bool is_dear(const LinkView& spare) {
  return spare.metered || spare.congested || !spare.up;
}

// How long after a packet its copy can leave on the spare, and still be likely to be in time.
Duration last_call(const LinkView& carrier, const LinkView& spare, Duration budget) {
  const Duration lag = (spare.round_trip - carrier.round_trip) / 2 + spare.spread;
  // A queue lengthens the carrier's round trip, but not at once the receiver's deadline.
  return budget - std::max<Duration>(lag, 0ms) - kLeeway;
}

const LinkView* find(std::span<const LinkView> links, uint8_t id) {
  const auto found = std::ranges::find(links, id, &LinkView::id);
  return found == links.end() ? nullptr : &*found;
}

// Null if none answers. Of those that are alike, the first in the policies.
const LinkView* best_answering(std::span<const LinkView> links) {
  const auto outranks = [](const LinkView& one, const LinkView& other) {
    if (one.metered != other.metered) return other.metered;
    if (is_clearly_better(other, one)) return false;
    return is_clearly_better(one, other) || is_listed_before(one, other);
  };
  const LinkView* best = nullptr;
  for (const LinkView& link : links) {
    if (link.answering && (best == nullptr || outranks(link, *best))) best = &link;
  }
  return best;
}

// What shares a link with the carrier is likely to share its trouble.
std::optional<uint8_t> choose_spare(std::span<const LinkView> links, const LinkView* carrier) {
  if (carrier == nullptr || links.size() < 2) return std::nullopt;
  const auto unfitness = [&](const LinkView& link) {
    const int shared =
        (link.here == carrier->here ? 1 : 0) + (link.there == carrier->there ? 1 : 0);
    return std::tuple(&link == carrier, !link.up, !link.up && !link.may_return, !link.answering,
                      shared, link.congested, link.metered, cost(link));
  };
  const LinkView& spare = *std::ranges::min_element(links, {}, unfitness);
  // A link works again well before its acks can say so.
  return spare.up || spare.may_return ? std::optional(spare.id) : std::nullopt;
}

}  // namespace

void LinkChoice::update(std::span<const LinkView> links, Time now) {
  const uint8_t before = carrier_;
  choose_normal(links, now);
  choose_carrier(links, now);
  if (carrier_ != before) handed_over_ = now;
  spare_ = choose_spare(links, find(links, carrier_));
}

bool LinkChoice::doubts(const LinkView& carrier, const LinkView& spare, Duration budget,
                        Time now) const {
  // All that is known of a link which has just taken over is a round trip old.
  if (handed_over_ && now < *handed_over_ + carrier.recent_round_trip && spare.answering)
    return true;
  // A link in a spike may still be quicker than a copy that has waited for a long stand-in's ack.
  return carrier_ != normal_ && !is_dear(spare) &&
         carrier.round_trip > last_call(carrier, spare, budget);
}

void LinkChoice::choose_normal(std::span<const LinkView> links, Time now) {
  const LinkView* normal = find(links, normal_);
  const LinkView* best = best_answering(links);
  const bool has_rival = normal != nullptr && normal->answering && best != normal;
  const bool outdone = has_rival && outdoes(*best, *normal);
  const bool convinced = outdone_.length(outdone, now) >= kTimeToConvince &&
                         (!promoted_ || now >= *promoted_ + kLeastReign);
  const bool is_settling = has_choice_.length(links.size() > 1, now) < kSettlingTime && has_rival;
  if (best == nullptr || normal == nullptr) return;
  if (!convinced && !is_settling && (best->metered || !normal->metered)) return;
  if (convinced) promoted_ = now;
  normal_ = carrier_ = best->id;
}

void LinkChoice::choose_carrier(std::span<const LinkView> links, Time now) {
  const LinkView* normal = find(links, normal_);
  const LinkView* carrier = find(links, carrier_);
  const Duration failing = carrier_fails_.length(carrier == nullptr || !carrier->answering, now);
  const Duration answering = normal_answers_.length(normal != nullptr && normal->answering, now);
  const LinkView* best = best_answering(links);
  if (best == nullptr) {
    // One that is in trouble is still better than one that is down.
    const auto up = std::ranges::find_if(links, &LinkView::up);
    if ((carrier == nullptr || !carrier->up) && up != links.end()) carrier_ = up->id;
    return;
  }
  const bool gives_way = carrier == nullptr || !carrier->up || failing >= kTimeToGiveWay;
  if (carrier_ != normal_ && answering >= (gives_way ? 0ms : probation_)) {
    carrier_ = normal_;
    restored_ = now;
  } else if (gives_way || (carrier->metered && !best->metered && best != normal)) {
    const bool relapses = restored_ && now < *restored_ + kRelapseTime;
    if (carrier_ == normal_)
      probation_ = relapses ? std::min(2 * probation_, kLongestProbation) : kFirstProbation;
    carrier_ = best->id;
  } else {
    return;
  }
  carrier_fails_ = {};
}

Duration patience(const LinkView& carrier, const LinkView& spare, Duration ack_wait,
                  Duration budget) {
  const Thrift thrift = is_dear(spare) ? kSparing : kLavish;
  const Duration overdue =
      std::min(carrier.recent_round_trip, carrier.round_trip + budget / thrift.rise_share) +
      ack_wait + thrift.margin;
  return is_dear(spare) ? std::max(overdue, last_call(carrier, spare, budget)) : overdue;
}

Duration patience_after_loss(const LinkView& carrier, const LinkView& spare, Duration budget) {
  const Duration last = last_call(carrier, spare, budget);
  return is_dear(spare) && 2 * carrier.round_trip <= last ? last : Duration{};
}

}  // namespace fectun::estimator
