#include "tunnel/engine/path/failover.h"

namespace fectun {
namespace {

// With the round trip: long enough for a ping to have gone unanswered too.
constexpr Duration kSilence = 300ms;
constexpr Duration kReviewGap = 50ms;
// A link that takes our datagrams, but brings none back, is tried ever more seldom.
constexpr Duration kFirstTrialGap = 1s;
constexpr Duration kLongestTrialGap = 64s;
constexpr Duration kIdleTrialGap = 25s;

}  // namespace

std::optional<wire::LinkIndex> Failover::review(Path& path, const PathContext& context, Time now) {
  if (now < next_review_ && !path.is_blocked()) return std::nullopt;
  const Time silent_since = std::max(path.liveness().waiting_since(), moved_);
  const bool fails =
      path.is_blocked() || (path.is_up() && now >= silent_since + path.round_trip() + kSilence);
  const bool is_best = path.link().index() == 0 && !path.is_metered();
  if (!fails && (is_best || !path.is_up())) return std::nullopt;

  const LocalLinks& links = context.engine.links;
  const std::vector<wire::LinkIndex> usable = links.reaching(path.route().remote.address);
  const auto current = std::ranges::find(usable, path.link().index());
  if (usable.empty()) return std::nullopt;
  if (fails) {
    next_review_ = now + kReviewGap;
    const bool wraps = current == usable.end() || current + 1 == usable.end();
    const wire::LinkIndex next = wraps ? usable.front() : current[1];
    if (next == path.link().index()) return std::nullopt;
    trial_gap_ =
        now < moved_ + kCallTime ? std::min(2 * trial_gap_, kLongestTrialGap) : kFirstTrialGap;
    return move_to(next, now);
  }
  if (trial_ && path.history().fate(trial_->ping) == SentHistory::Fate::kReceived)
    return move_to(trial_->link, now);
  const bool in_call = now < context.last_data + kCallTime;
  if (in_call || trial_) next_review_ = now + kReviewGap;
  if (trial_ && path.history().is_settled(trial_->ping)) trial_.reset();
  if (current == usable.begin() || now < next_trial_ + (in_call ? 0s : kIdleTrialGap))
    return std::nullopt;
  const wire::LinkIndex better = usable[turn_++ % (current - usable.begin())];
  trial_ = {better, path.ping_by({path.valid_route().remote, {}, links.find(better)->index},
                                 context.keyring.current(), now)};
  path.ping(now);
  next_trial_ = now + std::max(trial_gap_, kFirstTrialGap);
  return std::nullopt;
}

bool Failover::was_in_vain(const Path& path, Time now) const {
  return path.liveness().waiting_since() < now - kSilence / 3 - path.round_trip() &&
         moved_ < now - kSilence / 3 - path.round_trip();
}

std::optional<wire::LinkIndex> Failover::move_to(wire::LinkIndex link, Time now) {
  trial_.reset();
  moved_ = now;
  trial_gap_ = std::max(trial_gap_, kFirstTrialGap);
  next_trial_ = now + trial_gap_;
  return link;
}

}  // namespace fectun
