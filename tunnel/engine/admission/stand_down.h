// Why all of one peer's calls keep out of the tunnel for a while, and how many repairs are allowed.
// Either end may find the reason, and tells the other.
#pragma once

#include "tunnel/engine/admission/harm_judge.h"
#include "tunnel/engine/admission/queue_judge.h"
#include "tunnel/engine/admission/strain.h"
#include "tunnel/engine/status/status.h"

namespace fectun {

class StandDown {
 public:
  using Reason = wire::StandDownFrame::Reason;

  explicit StandDown(const Strain& strain) : strain_(strain) {}

  HarmJudge harm;
  QueueJudge queue;

  // Returns whether it is news.
  bool on_frame(const wire::StandDownFrame& frame, Time now) {
    Time& until = frame.reason == Reason::kQueue ? peers_queue_ : peers_strain_;
    return std::exchange(until, now + std::min<Duration>(frame.term, kLongestTerm)) <= now;
  }

  void on_restart() {
    harm = {};
    queue = {};
    peers_queue_ = peers_strain_ = kLongAgo;
  }

  std::optional<BypassReason> reason(Time now) const {
    if (strain_.holds(now)) return BypassReason::kStrained;
    if (now < peers_strain_) return BypassReason::kPeerStrained;
    if (now < std::max(queue.direct_until(), peers_queue_)) return BypassReason::kQueue;
    return std::nullopt;
  }

  // The most repair bytes to send for each byte of payload, on the path that `queue` watches or on
  // another.
  double ceiling(bool has_queue, Time now) const {
    if (reason(now)) return 0;
    return has_queue ? std::min(harm.ceiling(now), queue.ceiling(now)) : harm.ceiling(now);
  }

  // What to tell the peer now, if anything. It is repeated, and soon while the peer `is_sending`.
  std::optional<wire::StandDownFrame> news(bool is_sending, Time now) {
    const bool is_strain = strain_.holds(now);
    const Time until = std::max(is_strain ? strain_.until() : queue.direct_until(), now);
    const bool has_ended = until == now;
    // Both ends' terms run out together, unless ours has been cut short.
    if (has_ended && latest_told_ <= now) return std::nullopt;
    if (!has_ended) ended_ = now;
    const bool is_new =
        has_ended ? told_until_ > now : told_until_ <= now || (!is_strain && until != told_until_);
    const Duration gap = is_sending && !has_ended ? kQuickRepeat : kSlowRepeat;
    if (!is_new && now < told_ + (has_ended && now < ended_ + kSlowRepeat ? kRepeatOfEnd : gap))
      return std::nullopt;
    told_ = now;
    latest_told_ = std::max(latest_told_, until);
    told_until_ = until;
    return {{is_strain ? Reason::kStrain : Reason::kQueue,
             std::chrono::ceil<std::chrono::milliseconds>(until - now)}};
  }

 private:
  static constexpr Duration kLongestTerm = 16min;
  static constexpr Duration kQuickRepeat = 100ms;
  static constexpr Duration kRepeatOfEnd = 1s;
  static constexpr Duration kSlowRepeat = 8s;

  const Strain& strain_;
  Time peers_strain_ = kLongAgo;
  Time peers_queue_ = kLongAgo;
  Time ended_ = kLongAgo;
  Time told_ = kLongAgo;
  Time told_until_ = kLongAgo;
  Time latest_told_ = kLongAgo;  // the peer may have missed what came after
};

}  // namespace fectun
