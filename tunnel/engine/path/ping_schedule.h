// When each path to a peer is pinged.
#pragma once

#include "tunnel/engine/path/path.h"

namespace fectun {

class PingSchedule {
 public:
  // A path, or a peer, that is down is retried only this long, unless the policy says where it is.
  static constexpr Duration kRetryTime = 120s;
  // The gap between retries on a metered link that was last of use this long ago.
  static Duration metered_gap(Duration down_for);

  // A path's place among the others.
  struct Role {
    bool is_active = false;
    bool is_normal = false;
    bool has_others = false;
    bool any_is_up = false;
    bool is_ours = false;  // we opened it, and know where it should lead
  };

  // Both may change while this lives. `last_data` is when a call's packet last passed, either way.
  PingSchedule(const Duration& keepalive, const Time& last_data)
      : keepalive_(keepalive), last_data_(last_data) {}

  Time next(const Path& path, const Role& role) const;
  // Pings every path but the active one at once, since it may have to take over.
  void alert(Time now) { alerted_ = now; }
  // A call would use the tunnel, were it to work.
  void note_demand(Time now) { last_demand_ = now; }
  bool is_wanted(Time when) const { return when < std::max(last_data_, last_demand_) + kCallTime; }

 private:
  Time next_retry(const Path& path, const Role& role) const;

  const Duration& keepalive_;
  const Time& last_data_;
  Time last_demand_ = kLongAgo;
  Time alerted_ = kLongAgo;
};

}  // namespace fectun
