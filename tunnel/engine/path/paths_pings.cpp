// When each of a peer's paths sends what it holds, and when it pings.
#include "tunnel/engine/path/paths.h"

namespace fectun {
namespace {

// Between pings in a call, on a path that stands by. They keep a modem awake, and its delay known.
constexpr Duration kStandbyGap = 500ms;
constexpr Duration kMeteredStandbyGap = 2s;
// On the normal path, while another stands in for it.
constexpr Duration kProbationGap = 100ms;
// On a path that is down.
constexpr Duration kRetryGap = 200ms;
constexpr Duration kLongestRetryGap = 2s;
constexpr Duration kMeteredRetryGap = 500ms;
// With no call: under the 30 s for which the least patient NATs remember, and under 1 MB a day.
constexpr Duration kMeteredIdleGap = 25s;
constexpr int kBackoffShare = 8;

}  // namespace

Duration Paths::metered_gap(Duration down_for) {
  return std::clamp(down_for / kBackoffShare, kMeteredRetryGap, kMeteredIdleGap);
}

Time Paths::flush(bool pings, Time now) {
  // What leaves can make more due: data quickens the pings, and a full datagram asks for a probe.
  const Time deadline = send_due(pings, now);
  return deadline > now ? deadline : send_due(pings, now);
}

Time Paths::send_due(bool pings, Time now) {
  Time deadline = kNever;
  for (Path* path : open_) {
    if (pings) path->run_tests(now);
    if (pings && now >= path->timed(next_ping(*path))) {
      if (!path->is_up() && now > path->down_since() + 1s && slots_[path->id()].turns.allow(now))
        try_next_address(*path, now);
      path->ping(now);
    }
    path->flush(now);
    deadline = std::min({deadline, path->ack_deadline(), path->gives_up_at()});
    if (pings) deadline = std::min({deadline, path->timed(next_ping(*path)), path->next_test()});
  }
  return deadline;
}

Time Paths::next_ping(const Path& path) const {
  if (path.is_blocked()) return kNever;
  if (!path.is_up()) return next_retry(path);
  const Liveness& liveness = path.liveness();
  if (&path != active_ && liveness.last_ping() < alerted_) return alerted_;
  // On a metered link, one end's pings are enough to keep the way open.
  const bool keeps_open = path.id() == 0 ? path.link().metered : path.id() < kOpenedByPeer;
  const Duration metered = std::max(policy_.keepalive, kMeteredIdleGap) * (keeps_open ? 1 : 100);
  const Time idle =
      liveness.next_ping(path.round_trip(), path.is_metered() ? metered : policy_.keepalive);
  if (!are_several()) return idle;
  Time busy =
      liveness.next_ping(path.round_trip(), path.is_metered() ? kMeteredStandbyGap : kStandbyGap);
  if (path.id() == choice_.normal() && &path != active_ && !path.is_metered())
    busy = std::min(busy, liveness.last_ping() + kProbationGap);
  return busy < context_.last_data + kCallTime ? std::min(busy, idle) : idle;
}

Time Paths::next_retry(const Path& path) const {
  const Time last = path.liveness().last_ping();
  const Duration down_for = last - path.down_since();
  if (down_for < 0ms && !path.is_validated()) return last + kRetryGap / 4;
  const bool others_up = any_up();
  if (down_for > kRetryTime && (!others_up || slots_[path.id()].destination.empty())) return kNever;
  const Time soon = last + (path.is_metered() ? kMeteredRetryGap : kRetryGap);
  if (soon < context_.last_data + kCallTime) return soon;
  if (path.is_metered()) return last + metered_gap(down_for);
  if (!others_up && is_wanted(soon)) return soon;
  return last + std::clamp(down_for / kBackoffShare, kRetryGap,
                           others_up ? policy_.keepalive : kLongestRetryGap);
}

}  // namespace fectun
