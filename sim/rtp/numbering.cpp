#include "sim/rtp/numbering.h"

namespace fectun::sim {
namespace {

// RFC 3550's bound on reordering. A step within it, either way, is taken at its word.
constexpr int kPlainStep = 100;
constexpr int kSmallStep = 32;
constexpr Duration kVoiceInterval = 20ms;
constexpr Duration kPauseMemory = 10s;
constexpr Duration kLongestPause = 24h;
constexpr Duration kHarmlessRush = 100ms;

}  // namespace

int Numbering::ahead(const RtpPacket& packet) const {
  return counts_.received == 0 ? 1 : static_cast<int16_t>(packet.sequence - sequence_);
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
  if (goes_on || is_renumbered(step, packet)) step = 1;
  const int64_t number = is_first ? kMostDisorder : seen_.newest() + step;
  if (!seen_.is_new(number)) {
    ++counts_.duplicates;
    return std::nullopt;
  }
  if (step == 1 && !is_first) note_pace(packet, pause);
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

// PBXs restart the count after a hold or a transfer. A real outage also takes time, though a
// queue may have spent that time a little earlier.
bool Numbering::is_renumbered(int step, const RtpPacket& packet) const {
  if (std::abs(step) <= kPlainStep) return false;
  if (step < 0) return seen_.newest() + step < first_ || !seen_.is_new(seen_.newest() + step);
  return static_cast<int32_t>(packet.timestamp - timestamp_) <= 0 ||
         step * std::min(mean_interval(), kVoiceInterval) > 3 * long_pause_;
}

Duration Numbering::mean_interval() const {
  return seen_.newest() > first_ ? counts_.duration / (seen_.newest() - first_) : kVoiceInterval;
}

// A pause may be silence, but only a queue lets many frames through at once.
void Numbering::note_pace(const RtpPacket& packet, Duration pause) {
  const Duration interval = std::min(mean_interval(), kVoiceInterval);
  if (pause >= interval / 4) {
    rush_ = 0;
  } else if (packet.timestamp != timestamp_ && ++rush_ * interval > kHarmlessRush) {
    ++counts_.held_up;
  }
}

StreamCounts Numbering::counts() const {
  StreamCounts counts = counts_;
  counts.lost = seen_.newest() + 1 - first_ - counts.received;
  return counts;
}

}  // namespace fectun::sim
