#include "tunnel/engine/admission/queue_judge.h"

#include <utility>

namespace fectun {
namespace {

// Until the last of the suspect's bytes have left.
constexpr Duration kSettling = 40ms;
constexpr Duration kShortestTrial = 400ms;
constexpr Duration kLongestTrial = 2500ms;
// With repairs stopped, a further rise of this much shows that they were not the cause.
constexpr Duration kStillRising = 20ms;
// There is no time to try the repairs first.
constexpr Duration kUrgentQueue = 60ms;

// A queue that happened to end during the trial costs little. One that comes back is ours.
constexpr Duration kFirstTerm = 1s;
constexpr Duration kFirstTermOfRepairs = 10s;
constexpr int kTermGrowth = 8;
constexpr Duration kLongestTerm = 8min;
constexpr Duration kRelapse = 4s;
constexpr Duration kLateRelapse = 30s;
// Enough for copies of what a mildly lossy line drops.
constexpr double kLeastFirstCeiling = 0.15;
constexpr double kLeastCeiling = 0.03;

// A long queue that came suddenly is surely ours if it then drains slowly, as it would under the
// calls alone. One that a stall made clears at once.
constexpr Duration kSudden = 1200ms;
constexpr Duration kDrainGap = 1s;
constexpr Duration kDrained = 40ms;
constexpr Duration kLongestDrain = 15s;
constexpr Duration kLeastFall = 8ms;
constexpr double kFastestDrain = 0.5;
constexpr Duration kHeardQueue = 100ms;
constexpr Duration kSureTerm = 2min;

constexpr Duration kFirstRest = 2s;
constexpr Duration kLongestRest = 2min;
// A queue that grows this much while the calls go directly is not ours after all.
constexpr Duration kGrowthWithoutUs = 60ms;
constexpr Duration kLongestRestAfterTerm = 6s;

// Someone else's upload makes a queue grow more slowly.
constexpr double kSlopeOfFullLine = 0.05;
constexpr Duration kQueueOfFullLine = 60ms;
constexpr Duration kTimeToBeFull = 3s;
constexpr Duration kFullLineMemory = 2min;

// The share of our bytes that the line does not take.
double overflow_of(double slope) {
  return slope / (1 + slope);
}

}  // namespace

void QueueJudge::on_delay(Time sent, Duration delay, const estimator::QueueWatch::Bytes& bytes,
                          bool may_leave, Time now) {
  watch_.on_delay(sent, delay, bytes, now);
  if (std::exchange(plain_bytes_, bytes.plain) != bytes.plain) brake_.on_call(now);
  brake_.on_delay(sent, delay, now);
  if (trial_) return judge({sent, delay}, may_leave, now);
  if (drain_) follow_drain({sent, delay}, now);
  least_when_out_ = std::min(least_when_out_, delay);
  if (now < tunnel_.until && delay > least_when_out_ + kGrowthWithoutUs) {
    tunnel_ = {};
    drain_.reset();
    acquit(now, kLongestRestAfterTerm);
  }

  const auto growth = watch_.growth();
  if (!may_leave && growth && growth->slope >= kSlopeOfFullLine)
    filling_since_ = std::min(filling_since_, now);
  if (!growth && watch_.queue() < kQueueOfFullLine) filling_since_ = kNever;
  if (now > filling_since_ + kTimeToBeFull) full_until_ = now + kFullLineMemory;
  if (!growth || now < rests_until_) return;

  const auto& [slope, lately] = *growth;
  const bool has_repairs = lately.repair > overflow_of(slope) * lately.wire * 0.7;
  const bool is_urgent =
      to_seconds(watch_.queue()) + slope * to_seconds(now - sent) > to_seconds(kUrgentQueue);
  if (may_leave && is_urgent && has_repairs) cap_repairs(*growth, now);
  if (may_leave && (is_urgent || !has_repairs)) return begin(Suspect::kTunnel, *growth, now);
  if (has_repairs) begin(Suspect::kRepairs, *growth, now);
}

void QueueJudge::forget_path() {
  const Sentence tunnel = tunnel_;
  *this = {};
  tunnel_ = tunnel;
  least_when_out_ = Duration::max() / 2;
}

void QueueJudge::begin(Suspect suspect, const estimator::QueueWatch::Growth& growth, Time now) {
  trial_ = Trial{suspect, now, growth, now < brake_.last_short() + kSudden};
  drain_.reset();
  next_look_ = now + kSettling;
}

void QueueJudge::judge(Sample sample, bool may_leave, Time now) {
  if (sample.sent < trial_->began + kSettling) return;
  if (!trial_->first) trial_->first = sample;
  const Duration length = sample.sent - trial_->first->sent;
  const Duration rise = sample.delay - trial_->first->delay;
  const bool is_tunnel = trial_->suspect == Suspect::kTunnel;
  const bool is_over = length >= kShortestTrial;
  const Duration allowed = queue_of(sample) > kUrgentQueue ? kLeastFall : kStillRising;
  if (!is_over && (is_tunnel || rise <= allowed)) return;

  const auto [slope, lately] = trial_->growth;
  if (is_over && ratio(rise, length) <= slope / 3) {
    if (is_tunnel) blame_tunnel(sample, now);
    if (!is_tunnel) cap_repairs(trial_->growth, now);
    watch_ = {};
    return trial_.reset();
  }
  if (is_tunnel || !may_leave) return acquit(now, kLongestRest);
  begin(Suspect::kTunnel, {std::min(ratio(rise, length), slope), lately}, now);
}

void QueueJudge::acquit(Time now, Duration longest_rest) {
  rest_ = now > rests_until_ + kLongestRest ? 0s : std::clamp(3 * rest_, kFirstRest, longest_rest);
  rests_until_ = now + rest_;
  watch_.dismiss();
  trial_.reset();
}

void QueueJudge::cap_repairs(const estimator::QueueWatch::Growth& growth, Time now) {
  const auto& [slope, lately] = growth;
  const double room = (lately.repair - 1.3 * overflow_of(slope) * lately.wire) / lately.plain;
  ceiling_ = now < repairs_.until ? ceiling_ / 2 : std::max(room, kLeastFirstCeiling);
  if (ceiling_ < kLeastCeiling) ceiling_ = 0;
  const Duration term = now < repairs_.until + kLateRelapse
                            ? std::min(kTermGrowth * repairs_.term, kLongestTerm)
                            : kFirstTermOfRepairs;
  repairs_ = {now + term, term};
}

void QueueJudge::blame_tunnel(Sample sample, Time now) {
  const Duration term = trial_->began < tunnel_.until + relapse_
                            ? std::min(kTermGrowth * tunnel_.term, kLongestTerm)
                            : kFirstTerm;
  tunnel_ = {now + term, term};
  least_when_out_ = sample.delay;
  // A shaper lets a burst through before its queue grows again.
  const bool has_fallen = sample.delay < trial_->first->delay - kLeastFall;
  relapse_ = has_fallen && trial_->is_sudden ? kLateRelapse : kRelapse;
  // A queue that had stood for long cannot be ours, since we would have acted on it sooner.
  if (!trial_->is_sudden) return;
  drain_ = Drain{now, *trial_->first};
  follow_drain(sample, now);
}

// Calls that came back to a queue would soon have to leave again.
void QueueJudge::follow_drain(Sample sample, Time now) {
  if (queue_of(sample) <= kDrained || now > drain_->began + kLongestDrain) return drain_.reset();
  tunnel_.until = std::max(tunnel_.until, now + 2 * kDrainGap);
  if (sample.sent < drain_->last.sent + kShortestTrial) return;
  const Sample last = std::exchange(drain_->last, sample);
  const Duration fall = last.delay - sample.delay;
  if (queue_of(last) < kHeardQueue || fall < kLeastFall ||
      ratio(fall, sample.sent - last.sent) > kFastestDrain)
    return;
  tunnel_.term = std::max(tunnel_.term, kSureTerm);
  tunnel_.until = now + tunnel_.term;
  drain_.reset();
}

bool QueueJudge::run_timers(Time now) {
  if (now < next_look_) return false;
  if (trial_ && now >= trial_->began + kLongestTrial) trial_.reset();
  if (drain_ && now >= tunnel_.until) drain_.reset();
  next_look_ = drain_ ? now + kDrainGap : kNever;
  if (trial_) next_look_ = now + kShortestTrial + 1ms;
  return drain_ || (trial_ && trial_->suspect == Suspect::kTunnel);
}

double QueueJudge::ceiling(Time now) const {
  if (trial_ || now < tunnel_.until || brake_.holds(now) || brake_back_.holds(now) ||
      is_line_full(now))
    return 0;
  if (now < repairs_.until) return ceiling_;
  return kUnlimited;
}

Time QueueJudge::direct_until() const {
  const bool is_on_trial = trial_ && trial_->suspect == Suspect::kTunnel;
  return is_on_trial ? trial_->began + kLongestTrial : tunnel_.until;
}

}  // namespace fectun
