#include "tunnel/engine/path/ack_tracker.h"

namespace fectun {
namespace {

// Keeps numbers positive, whatever the first is.
constexpr int64_t kBase = int64_t{1} << 32;

constexpr Duration kLeastSpacing = 4ms;
constexpr Duration kLazyRideSpacing = wire::kLazyAckWait / 2;
// After a hole, acks leave at once for this long, so that the sender can tell loss from reordering.
constexpr Duration kAlertTime = 60ms;
// Each ack repeats what the last ones said, so that losing them loses nothing.
constexpr size_t kRepeats = 32;
constexpr Duration kRepeatTime = 1500ms;

// When a lossy path falls silent, acks keep going. The first to get through tells the sender that
// the path is back and what is missing, half a round trip sooner than an answer to new data could.
constexpr Duration kReminderSpacing = 10ms;
constexpr Duration kReminderSlack = 1ms;
// In a two-way call, such a reminder waits this long for a datagram of ours to carry it.
constexpr Duration kReminderRideWait = 3ms;
constexpr Duration kReminderTime = 500ms;
constexpr Duration kHoleMemory = 60s;

}  // namespace

AckTracker::AckTracker(uint32_t first) : seen_(kBase + first), report_above_(seen_.newest()) {}

std::optional<int64_t> AckTracker::check(uint32_t number) const {
  const int64_t full = expand(number, seen_.newest());
  return seen_.is_new(full) ? std::optional(full) : std::nullopt;
}

void AckTracker::record(int64_t number, Urgency urgency, bool congestion_marked, bool may_wait,
                        Time now) {
  if (number > seen_.newest() + 1) last_hole_ = now;
  if (number > seen_.newest()) newest_arrival_ = now;
  seen_.insert(number);
  if (congestion_marked) {
    ++marks_;
    last_mark_ = now;
  }
  if (urgency == Urgency::kNone) return;
  reminder_ = kNever;
  if (urgency == Urgency::kPrompt && now > last_prompt_) {
    if (last_hole_ != now)
      prompt_spacing_ +=
          (std::min(now - last_prompt_, 2 * prompt_spacing_ + 1ms) - prompt_spacing_) / 8;
    last_prompt_ = now;
  }

  if (urgency == Urgency::kLazy && now > last_hole_ + kAlertTime) {
    deadline_ = std::min(deadline_, now + wire::kLazyAckWait);
    ride_from_ = std::min(ride_from_, last_ack_ + kLazyRideSpacing);
    return;
  }
  const bool waits = may_wait && urgency != Urgency::kAtOnce && last_hole_ != now;
  const Time soonest = last_ack_ + kLeastSpacing;
  deadline_ = std::min(deadline_, waits ? now + wire::kPromptAckWait : std::max(now, soonest));
  ride_from_ = std::min(ride_from_, soonest);
}

void AckTracker::plan_reminder(bool may_wait, Time now) {
  const bool silent = now > last_prompt_ + prompt_spacing_;
  reminder_ = silent ? now + kReminderSpacing
                     : last_prompt_ + std::max(prompt_spacing_, kReminderSpacing) + kReminderSlack;
  // Copies make packets seem more frequent than they are, so wait a little before the first
  // reminder.
  if (may_wait) reminder_ += silent ? kReminderRideWait : prompt_spacing_ / 2;
  if (reminder_ > last_prompt_ + kReminderTime || now > last_hole_ + kHoleMemory)
    reminder_ = kNever;
  if (may_wait && silent && reminder_ != kNever) ride_from_ = now + kLeastSpacing;
}

wire::AckFrame AckTracker::make_ack(bool may_wait, Time now) {
  while (!recent_acks_.empty() &&
         (recent_acks_.size() >= kRepeats || now > recent_acks_.front().when + kRepeatTime)) {
    report_above_ = recent_acks_.front().largest;
    recent_acks_.pop_front();
  }
  recent_acks_.push_back({now, seen_.newest()});
  last_ack_ = now;
  deadline_ = ride_from_ = kNever;
  plan_reminder(may_wait, now);
  return describe(now);
}

wire::AckFrame AckTracker::describe(Time now) const {
  wire::AckFrame ack;
  ack.largest = static_cast<uint16_t>(seen_.newest());
  ack.delay = now - newest_arrival_;
  if (now < last_mark_ + kRepeatTime) ack.congestion_marks = marks_;
  const int64_t lowest = std::clamp(report_above_ + 1, seen_.oldest(), seen_.newest());
  size_t run = 0;
  for (int64_t number = seen_.newest(); number >= lowest; --number) {
    const bool counts_received = run % 2 == 0;
    if (seen_.contains(number) != counts_received && ++run == ack.runs.size()) break;
    ++ack.runs[run];
  }
  ack.holes = std::min((run + 1) / 2, wire::AckFrame::kMaxHoles);
  return ack;
}

}  // namespace fectun
