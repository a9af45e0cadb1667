// Moves the one path that an older peer has from link to link.
#pragma once

#include "tunnel/engine/path/path.h"

namespace fectun {

// Such a peer answers wherever our newest datagram came from. So a better link is tried with a
// ping that another, on the link in use, follows at once.
class Failover {
 public:
  // The link to move to, if any.
  std::optional<wire::LinkIndex> review(Path& path, const PathContext& context, Time now);
  // Whether the peer has had time to answer by the link that was moved to, and has not. Its NAT may
  // let nothing in from there.
  bool was_in_vain(const Path& path, Time now) const;
  Time next_review(Time now) const { return next_review_ > now ? next_review_ : kNever; }

 private:
  std::optional<wire::LinkIndex> move_to(wire::LinkIndex link, Time now);

  struct Trial {
    wire::LinkIndex link;
    int64_t ping;
  };
  std::optional<Trial> trial_;
  Time moved_ = kLongAgo;
  Time next_review_ = kLongAgo;
  Time next_trial_ = kLongAgo;
  Duration trial_gap_{};
  size_t turn_ = 0;
};

}  // namespace fectun
