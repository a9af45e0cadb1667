#include "sim/rtp/numbering.h"

namespace fectun::sim {
namespace {

// RFC 3550's bound on reordering. A step within it, either way, is taken at its word.
constexpr int kPlainStep = 100;
constexpr int kSmallStep = 32;
constexpr Duration kPauseMemory = 10s;
constexpr Duration kLongestPause = 24h;
constexpr int kLongestTailDrop = 3000;
constexpr size_t kLargestVoicePacket = 400;
constexpr int kExtraPackets = 8;  // that DTMF may put among the frames
constexpr int64_t kVideoClockRate = 90000;

}  // namespace

int Numbering::ahead(const RtpPacket& packet) const {
  return counts_.received == 0 ? 1 : static_cast<int16_t>(packet.sequence - sequence_);
}

bool Numbering::has(uint16_t sequence) const {
  return seen_.contains(seen_.newest() + static_cast<int16_t>(sequence - sequence_));
}

std::optional<NumberedPacket> Numbering::add(const RtpPacket& packet, bool goes_on) {
  const bool is_first = counts_.received == 0;
  const Duration pause =
      is_first ? 0us : std::clamp<Duration>(packet.arrival - arrival_, 0us, kLongestPause);
  arrival_ = packet.arrival;
  counts_.duration += pause;
  if (pause >= long_pause_ || counts_.duration > long_pause_end_ + kPauseMemory) {
    long_pause_ = pause;
    long_pause_end_ = counts_.duration;
  }

  int step = ahead(packet);
  if (!is_first && step != 0 && std::abs(step) <= kSmallStep) ++small_steps_;
  if (goes_on || is_renumbered(step, packet, pause)) {
    counts_.restarts += goes_on ? 0 : 1;
    step = 1;
  } else if (step == 1 && !is_first) {
    learn_framing(packet);
  }
  const int64_t number = is_first ? kMostDisorder : seen_.newest() + step;
  if (!seen_.is_new(number)) {
    ++counts_.duplicates;
    return std::nullopt;
  }
  if (step > 0) {
    sequence_ = packet.sequence;
    timestamp_ = packet.timestamp;
  }
  seen_.insert(number);
  first_ = is_first ? number : std::min(first_, number);
  ++counts_.received;
  return NumberedPacket{number,      counts_.duration, packet.timestamp,
                        packet.size, packet.type,      packet.marker};
}

// PBXs restart the count after a hold or a transfer. That is told from loss by whether the clocks
// leave room for the missing packets.
bool Numbering::is_renumbered(int step, const RtpPacket& packet, Duration pause) const {
  const int64_t ticks = static_cast<int32_t>(packet.timestamp - timestamp_);
  if (step < -kPlainStep) {
    const bool is_old = ticks <= 0 && ticks >= step * kVideoClockRate / 5;
    return !is_old || seen_.newest() + step < std::max(first_, seen_.oldest());
  }
  const Duration needed = step * std::min(mean_interval(), kVoiceInterval);
  if (is_video_) {
    const bool clock_goes_on = ticks >= 0 && ticks <= (long_pause_ / 1s + 1) * kVideoClockRate;
    if (clock_goes_on && step <= kLongestTailDrop) return false;
  } else if (ticks > 0 && int64_t{step - kExtraPackets} * frame_ticks_ > 2 * ticks &&
             needed > 2 * pause) {
    return true;
  }
  // A queue may have spent the time a little earlier.
  return step > kPlainStep && (ticks <= 0 || needed > 3 * long_pause_);
}

Duration Numbering::mean_interval() const {
  return seen_.newest() > first_ ? counts_.duration / (seen_.newest() - first_) : kVoiceInterval;
}

void Numbering::learn_framing(const RtpPacket& packet) {
  const auto ticks = static_cast<int32_t>(packet.timestamp - timestamp_);
  is_video_ |= ticks == 0 && packet.size > kLargestVoicePacket;
  if (ticks > 0 && (frame_ticks_ == 0 || ticks < frame_ticks_)) frame_ticks_ = ticks;
}

StreamCounts Numbering::counts() const {
  StreamCounts counts = counts_;
  counts.lost = seen_.newest() + 1 - first_ - counts.received;
  return counts;
}

}  // namespace fectun::sim
