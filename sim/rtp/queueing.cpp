#include "sim/rtp/queueing.h"

#include "sim/rtp/delays.h"

namespace fectun::sim {
namespace {

// An upload can keep a queue full for minutes.
constexpr Duration kLongestBacklog = 5min;
constexpr Duration kRaised = 60ms;
constexpr Duration kShortestBacklog = 1s;
constexpr int kFewestSamples = 20;
// The packets of one video frame wait for each other, which says nothing of a queue.
constexpr Duration kSampleGap = 15ms;

// A run of packets whose delay stays raised.
class Swell {
 public:
  Swell(Duration sent, Duration delay_before) : start_(sent), last_delay_(delay_before) {}

  void add(Duration sent, Duration delay) {
    held_ += delay > Queueing::kLongWait ? 1 : 0;
    peak_ = std::max(peak_, delay);
    if (samples_ > 0 && sent - start_ < length_ + kSampleGap) return;
    ++samples_;
    length_ = sent - start_;
    travel_ += std::chrono::abs(delay - last_delay_);
    largest_rise_ = std::max(largest_rise_, delay - last_delay_);
    last_delay_ = delay;
  }

  Queueing result() const {
    const bool lasts = length_ >= kShortestBacklog && samples_ >= kFewestSamples;
    // Jitter moves the delay by more than the time between packets.
    const bool is_smooth = travel_ <= samples_ * kVoiceInterval;
    // A stall, or another route, brings the whole delay at once.
    const bool fills = 3 * largest_rise_ <= 2 * peak_;
    if (lasts && is_smooth && fills) return {held_, held_, peak_};
    return {held_};
  }

 private:
  Duration start_;
  Duration last_delay_;
  Duration length_{};
  Duration travel_{};
  Duration largest_rise_{};
  Duration peak_{};
  int64_t samples_ = 0;
  uint64_t held_ = 0;
};

}  // namespace

void Queueing::add(const Queueing& other) {
  held += other.held;
  queued += other.queued;
  peak = std::max(peak, other.peak);
}

Queueing find_queueing(std::span<const NumberedPacket> packets) {
  const std::vector<Duration> delays = find_delays(packets, kLongestBacklog);
  Queueing total;
  for (size_t at = 0; at < delays.size(); ++at) {
    if (delays[at] <= kRaised) continue;
    Swell swell(packets[at].arrival - delays[at], at > 0 ? delays[at - 1] : 0us);
    for (; at < delays.size() && delays[at] > kRaised; ++at)
      swell.add(packets[at].arrival - delays[at], delays[at]);
    total.add(swell.result());
  }
  return total;
}

}  // namespace fectun::sim
