#include "estimator/queue_watch.h"

#include <algorithm>
#include <utility>

namespace fectun::estimator {
namespace {

// Datagrams that leave closer together tell nothing new.
constexpr Duration kLeastSpacing = 15ms;
constexpr Duration kPause = 700ms;
constexpr Duration kBytesMemory = 500ms;
constexpr Duration kCreditMemory = 250ms;

// No jitter buffer minds this much.
constexpr Duration kLeastQueue = 25ms;
constexpr double kNoiseMargin = 6;
constexpr double kNoiseGain = 1.0 / 16;
constexpr double kUsualNoiseGain = 1.0 / 256;
// One larger datagram may add this much on a slow line.
constexpr double kUnexplained = 0.012;
constexpr Duration kEmpty = 4ms;
constexpr size_t kLeastSamples = 4;
constexpr double kLeastSlope = 0.008;
// A stall that clears lets through more than the line's rate, but only for a moment.
constexpr double kMostOfExtra = 1.4;

}  // namespace

void QueueWatch::on_delay(Time sent, Duration delay, const Bytes& bytes, Time now) {
  if (count_ > 0 && sent < back(0).sent + kLeastSpacing) return;
  const Duration elapsed = now - std::exchange(noted_, now);
  const Bytes before = std::exchange(counted_, bytes);
  if (elapsed > kPause || (bytes.plain == before.plain && lately_.plain < 1)) {
    count_ = 0;
    lately_ = {};
    return;
  }
  const double kept = kept_after(elapsed, kBytesMemory);
  for (const auto count : {&Bytes::wire, &Bytes::plain, &Bytes::repair})
    lately_.*count = kept * lately_.*count + bytes.*count - before.*count;

  const Sample last = count_ > 0 ? back(0) : Sample{sent, delay};
  samples_[count_++ % samples_.size()] = {sent, delay};
  const Duration floor = std::min(delay, last.delay);
  if (count_ == 1) return start_over(floor);
  const double fall = std::max(to_seconds(last.delay - delay), 0.0);
  usual_noise_ += (fall - usual_noise_) * kUsualNoiseGain;
  noise_ = std::max(noise_ + (fall - noise_) * kNoiseGain, usual_noise_);

  const double extra = std::max(lately_.wire / std::max(lately_.plain, 1.0) - 1, 0.0);
  credit_ = credit_ * kept_after(elapsed, kCreditMemory) +
            kMostOfExtra * extra * to_seconds(sent - last.sent) -
            std::max(to_seconds(floor - floor_), 0.0);
  if (floor <= base_ || credit_ < -kUnexplained - kNoiseMargin * noise_) return start_over(floor);
  floor_ = floor;
  dismissed_ = std::min(dismissed_, queue());
  rising_ = queue() < kEmpty ? 1 : rising_ + 1;
}

void QueueWatch::start_over(Duration floor) {
  base_ = floor_ = floor;
  dismissed_ = {};
  rising_ = 1;
  credit_ = std::max(credit_, 0.0);
}

std::optional<QueueWatch::Growth> QueueWatch::growth() const {
  if (count_ < kLeastSamples || rising_ < kLeastSamples ||
      to_seconds(queue() - 2 * dismissed_ - kLeastQueue) < kNoiseMargin * noise_)
    return std::nullopt;
  const auto slope = [&](size_t newer, size_t older) {
    return ratio(back(newer).delay - back(older).delay, back(newer).sent - back(older).sent);
  };
  // Both halves must rise, which a step does not.
  const size_t oldest = std::min({rising_, count_, samples_.size()}) - 1;
  const double whole = slope(0, oldest);
  const double least = std::min(slope(0, oldest / 2), slope(oldest / 2, oldest));
  if (whole < kLeastSlope || least < whole / 3) return std::nullopt;
  return Growth{whole, lately_};
}

}  // namespace fectun::estimator
