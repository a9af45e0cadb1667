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

// Copies bridge an outage this long. After that the backup takes over, to avoid sending twice.
constexpr Duration kTimeToGiveWay = 350ms;
// A link that fails again soon after its return, as one that the calls congest does, waits longer.
constexpr Duration kFirstProbation = 300ms;
constexpr Duration kLongestProbation = 10s;
constexpr Duration kRelapseTime = 3s;

// An ack is overdue once it is later than the last few by `margin`. A round trip that has risen by
// 1/`rise_share` of the budget keeps all acks overdue, since the next rise would be seen too late.
struct AckMargins {
  Duration margin;
  int rise_share;
};
constexpr AckMargins kLavish{4ms, 10};
constexpr AckMargins kSparing{12ms, 5};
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

// A link needs twice the lead to replace another that it needs to keep its place, to avoid
// flapping.
bool outdoes(const LinkView& rival, const LinkView& normal) {
  if (rival.metered != normal.metered) return false;
  if (is_listed_before(rival, normal))
    return cost(rival) - cost(normal) < clear_lead_over(rival) / 2;
  return normal.well_measured && is_clearly_better(rival, normal);
}

bool is_costly(const LinkView& backup) {
  return backup.metered || backup.congested || !backup.up;
}

// How long after a packet its copy can leave on the backup, and still be likely to be in time.
Duration latest_copy(const LinkView& active, const LinkView& backup, Duration budget) {
  const Duration lag = (backup.round_trip - active.round_trip) / 2 + backup.spread;
  // A queue lengthens the active link's round trip, but moves the receiver's deadline only later.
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

// A path that shares a link with the active path is likely to share its trouble.
std::optional<uint8_t> choose_backup(std::span<const LinkView> links, const LinkView* active) {
  if (active == nullptr || links.size() < 2) return std::nullopt;
  const auto unfitness = [&](const LinkView& link) {
    const int shared = (link.here == active->here ? 1 : 0) + (link.there == active->there ? 1 : 0);
    return std::tuple(&link == active, !link.up, !link.up && !link.may_return, !link.answering,
                      shared, link.congested, link.metered, cost(link));
  };
  const LinkView& backup = *std::ranges::min_element(links, {}, unfitness);
  // A link that is down may already work again, a round trip before its acks show that.
  return backup.up || backup.may_return ? std::optional(backup.id) : std::nullopt;
}

}  // namespace

void LinkChoice::update(std::span<const LinkView> links, Time now) {
  const uint8_t before = active_;
  choose_normal(links, now);
  choose_active(links, now);
  if (active_ != before) handed_over_ = now;
  backup_ = choose_backup(links, find(links, active_));
}

bool LinkChoice::doubts(const LinkView& active, const LinkView& backup, Duration budget,
                        Time now) const {
  // All that is known of a link which has just taken over is a round trip old.
  if (handed_over_ && now < *handed_over_ + active.recent_round_trip && backup.answering)
    return true;
  // While a slow link stands in, its acks come too late to ask for a copy, so all is copied at
  // once.
  return active_ != normal_ && !is_costly(backup) &&
         active.round_trip > latest_copy(active, backup, budget);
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
  normal_ = active_ = best->id;
}

void LinkChoice::choose_active(std::span<const LinkView> links, Time now) {
  const LinkView* normal = find(links, normal_);
  const LinkView* active = find(links, active_);
  const Duration failing = active_fails_.length(active == nullptr || !active->answering, now);
  const Duration answering = normal_answers_.length(normal != nullptr && normal->answering, now);
  const LinkView* best = best_answering(links);
  if (best == nullptr) {
    // A link that is failing is still better than one that is down.
    const auto up = std::ranges::find_if(links, &LinkView::up);
    if ((active == nullptr || !active->up) && up != links.end()) active_ = up->id;
    return;
  }
  const bool gives_way = active == nullptr || !active->up || failing >= kTimeToGiveWay;
  if (active_ != normal_ && answering >= (gives_way ? 0ms : probation_)) {
    active_ = normal_;
    restored_ = now;
  } else if (gives_way || (active->metered && !best->metered && best != normal)) {
    const bool relapses = restored_ && now < *restored_ + kRelapseTime;
    if (active_ == normal_)
      probation_ = relapses ? std::min(2 * probation_, kLongestProbation) : kFirstProbation;
    active_ = best->id;
  } else {
    return;
  }
  active_fails_ = {};
}

Duration patience(const LinkView& active, const LinkView& backup, Duration ack_wait,
                  Duration budget) {
  const AckMargins thrift = is_costly(backup) ? kSparing : kLavish;
  const Duration overdue =
      std::min(active.recent_round_trip, active.round_trip + budget / thrift.rise_share) +
      ack_wait + thrift.margin;
  return is_costly(backup) ? std::max(overdue, latest_copy(active, backup, budget)) : overdue;
}

Duration patience_after_loss(const LinkView& active, const LinkView& backup, Duration budget) {
  const Duration last = latest_copy(active, backup, budget);
  return is_costly(backup) && 2 * active.round_trip <= last ? last : Duration{};
}

}  // namespace fectun::estimator
