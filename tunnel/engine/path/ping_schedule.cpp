#include "tunnel/engine/path/ping_schedule.h"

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
// The gap is this share of the time for which the path has been down.
constexpr int kBackoffShare = 8;

}  // namespace

Duration PingSchedule::metered_gap(Duration down_for) {
  return std::clamp(down_for / kBackoffShare, kMeteredRetryGap, kMeteredIdleGap);
}

Time PingSchedule::next(const Path& path, const Role& role) const {
  if (path.is_blocked()) return kNever;
  if (!path.is_up()) return next_retry(path, role);
  const Liveness& liveness = path.liveness();
  if (!role.is_active && liveness.last_ping() < alerted_) return alerted_;

  // On a metered link, one end's pings are enough to keep the NAT mappings.
  const bool keeps_open = path.id() == 0 ? path.link().metered : path.id() < kOpenedByPeer;
  const Duration metered = std::max(keepalive_, kMeteredIdleGap) * (keeps_open ? 1 : 100);
  const Time idle = liveness.next_ping(path.round_trip(), path.is_metered() ? metered : keepalive_);
  if (!role.has_others) return idle;

  Time busy =
      liveness.next_ping(path.round_trip(), path.is_metered() ? kMeteredStandbyGap : kStandbyGap);
  if (role.is_normal && !role.is_active && !path.is_metered())
    busy = std::min(busy, liveness.last_ping() + kProbationGap);
  return busy < last_data_ + kCallTime ? std::min(busy, idle) : idle;
}

Time PingSchedule::next_retry(const Path& path, const Role& role) const {
  const Time last = path.liveness().last_ping();
  const Duration down_for = last - path.down_since();
  if (down_for < 0ms && !path.is_validated()) return last + kRetryGap / 4;
  if (down_for > kRetryTime && !(role.any_is_up && role.is_ours)) return kNever;
  const Time soon = last + (path.is_metered() ? kMeteredRetryGap : kRetryGap);
  if (soon < last_data_ + kCallTime) return soon;
  if (path.is_metered()) return last + metered_gap(down_for);
  if (!role.any_is_up && is_wanted(soon)) return soon;
  return last + std::clamp(down_for / kBackoffShare, kRetryGap,
                           role.any_is_up ? keepalive_ : kLongestRetryGap);
}

}  // namespace fectun
