// Chooses the link for new packets, and the link that stands by to copy them.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "estimator/link_quality.h"

namespace fectun::estimator {

// One way to the peer: a link at this end, and one at that.
struct LinkView {
  uint8_t id = 0;
  uint8_t here = 0;  // the links' places in the two policies
  uint8_t there = 0;
  bool up = false;
  bool answering = false;  // up, and in no trouble at this moment
  bool metered = false;
  bool congested = false;
  Duration round_trip{};
  Duration spread{};
  Duration recent_round_trip{};
  double loss = 0;
  bool may_return = false;  // down, but it worked lately and can still be sent on
  bool well_measured = true;
};

// The *normal* link is the best in the long run, and changes seldom. Another *carries* the calls
// only while it is out. Copies on the *backup* bridge all that is shorter.
//
//   normal carries --fails for a while--> another carries --normal answers for a while--.
//         ^-----------------------------------------------------------------------------'
class LinkChoice {
 public:
  // `links` are those that can be sent on.
  void update(std::span<const LinkView> links, Time now);

  uint8_t normal() const { return normal_; }
  uint8_t active() const { return active_; }
  std::optional<uint8_t> backup() const { return backup_; }
  // Whether a new packet is copied to the backup at once, without waiting for its ack.
  bool doubts(const LinkView& active, const LinkView& backup, Duration budget, Time now) const;

 private:
  // How long something has been so, without a break.
  class Streak {
   public:
    Duration length(bool holds, Time now) {
      since_ = holds ? std::optional(since_.value_or(now)) : std::nullopt;
      return since_ ? now - *since_ : Duration::min();
    }

   private:
    std::optional<Time> since_;
  };

  void choose_normal(std::span<const LinkView> links, Time now);
  void choose_active(std::span<const LinkView> links, Time now);

  uint8_t normal_ = 0;
  uint8_t active_ = 0;
  std::optional<uint8_t> backup_;
  Streak has_choice_;
  Streak outdone_;
  Streak active_fails_;
  Streak normal_answers_;
  std::optional<Time> promoted_;
  std::optional<Time> restored_;
  std::optional<Time> handed_over_;
  Duration probation_{};
};

// How long a packet's ack may take, before the packet is copied to the backup.
Duration patience(const LinkView& active, const LinkView& backup, Duration ack_wait,
                  Duration budget);

// The same for a packet that is known to be lost. If there is time, the active link resends it
// first.
Duration patience_after_loss(const LinkView& active, const LinkView& backup, Duration budget);

}  // namespace fectun::estimator
