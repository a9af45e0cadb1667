#include "tunnel/engine/admission/proof.h"

namespace fectun {
namespace {

// A flow that has been proven before most likely can be again, so it gets more quick probes.
constexpr int kQuickProbesAfterLapse = 40;
// After the quick probes, the gaps double from this.
constexpr Duration kFirstSlowGap = 250ms;
constexpr Duration kLongestUnansweredGap = 5min;
constexpr int kAnswersToGoDirect = 8;

}  // namespace

Time Proof::next_probe() const {
  const int slow = attempts_ - (confirmed_ != kLongAgo ? kQuickProbesAfterLapse : kQuickProbes);
  if (slow < 0) return timer_.last + kQuickGap;
  return timer_.last +
         std::min(kFirstSlowGap * (1 << std::min(slow, 16)),
                  state_ == State::kAnswered ? wire::kLongestProbeGap : kLongestUnansweredGap);
}

bool Proof::has_failed(Duration round_trip, Time now) const {
  return state_ != State::kAnswered && attempts_ >= kQuickProbes &&
         now > timer_.unanswered_since + kLapse + round_trip;
}

void Proof::on_probe(Time now) {
  timer_.on_probe(now);
  if (!stands()) ++attempts_;
}

void Proof::on_answer(Time now) {
  if (!stands() && !may_resume(now)) state_ = State::kAnswered;
}

void Proof::on_refusal() {
  state_ = State::kAnswered;
  timer_.unanswered_since = kNever;
  attempts_ = std::max(attempts_, kQuickProbes);
  confirmed_ = kLongAgo;
}

void Proof::confirm(Time now) {
  if (!stands()) state_ = State::kAnswered;
  timer_.unanswered_since = kNever;
  confirmed_ = now;
  answers_without_tunnel_ = 0;
}

bool Proof::on_answer_without_tunnel() {
  return ++answers_without_tunnel_ >= kAnswersToGoDirect;
}

void Proof::hurry() {
  if (state_ != State::kAnswered) attempts_ = 0;
}

void Proof::admit() {
  state_ = State::kProven;
  attempts_ = 0;
}

void Proof::withdraw() {
  if (stands()) state_ = State::kAnswered;
  attempts_ = 0;
  timer_.unanswered_since = kNever;
}

void Proof::lapse() {
  withdraw();
  state_ = State::kUnanswered;
}

void Proof::suspend(Time now) {
  withdraw();
  state_ = State::kSuspended;
  suspended_ = now;
}

}  // namespace fectun
