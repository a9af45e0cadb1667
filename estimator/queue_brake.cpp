#include "estimator/queue_brake.h"

#include <utility>

namespace fectun::estimator {
namespace {

constexpr Duration kPeriod = 30s;
constexpr Duration kSampleGap = 15ms;
constexpr Duration kLongestGap = 300ms;
constexpr Duration kBetweenCalls = 3s;
constexpr Duration kLeastRise = 1ms;
constexpr Duration kLeastClimb = 12ms;
constexpr int kMargin = 2;
constexpr Duration kQueue = 25ms;
constexpr Duration kHold = 150ms;
constexpr Duration kLongestBrake = 1s;

}  // namespace

void QueueBrake::on_delay(Time sent, Duration delay, Time now) {
  if (now > period_began_ + kPeriod) {
    least_ = {delay, least_[0]};
    period_began_ = now;
    fall_ /= 2;
  }
  least_[0] = std::min(least_[0], delay);
  if (queue(delay) <= kQueue) last_short_ = now;
  if (sent < last_sent_ + kSampleGap) return;

  const Duration gap = sent - std::exchange(last_sent_, sent);
  const Duration before =
      std::exchange(rise_, gap < kLongestGap ? delay - last_delay_ : Duration{});
  last_delay_ = delay;
  // A queue that calls keep filling drains more slowly than this.
  if (-rise_ > gap / 2) fall_ = std::max(fall_, -rise_);
  // After a stall, the delay rises once and then falls.
  const bool climbs =
      std::min(before, rise_) > kLeastRise && before + rise_ > kLeastClimb + kMargin * fall_;
  // The probes of a new call may have made it.
  const bool is_at_start =
      now < call_began_ + kLongestBrake && queue(delay) > kQueue + kMargin * fall_;
  if (climbs || is_at_start) applied_ = now;
  if (applied_ == now || (holds(now) && now < applied_ + kLongestBrake && queue(delay) > kQueue))
    until_ = now + kHold;
}

void QueueBrake::on_call(Time now) {
  if (now > std::exchange(last_call_, now) + kBetweenCalls) call_began_ = now;
}

}  // namespace fectun::estimator
