#include "sim/schedule.h"

#include <algorithm>

namespace fectun::sim {

Schedule::Schedule(Duration interval, size_t size)
    : starts_{{}, {interval, 1, size}}, largest_packet_(size) {}

Schedule::Schedule(const std::vector<MediaFrame>& frames, size_t largest_packet)
    : largest_packet_(largest_packet) {
  Start next;
  for (const MediaFrame& frame : frames) {
    next.time = frame.time - frames.front().time;
    starts_.push_back(next);
    next.packet += (frame.size + largest_packet - 1) / largest_packet;
    next.byte += std::max(frame.size, kSmallestPacket);
  }
  next.time += frames.size() > 1 ? std::max(next.time / (std::ssize(frames) - 1), 1us) : 1s;
  starts_.push_back(next);
}

Duration Schedule::time(size_t round) const {
  return starts_.back().time * static_cast<int64_t>(round / length()) +
         starts_[round % length()].time;
}

size_t Schedule::rounds_before(Duration time) const {
  const Duration period = starts_.back().time;
  const auto next = std::ranges::lower_bound(starts_, time % period, {}, &Start::time);
  return time / period * length() + (next - starts_.begin());
}

uint64_t Schedule::first_packet(size_t round) const {
  return starts_.back().packet * (round / length()) + starts_[round % length()].packet;
}

uint64_t Schedule::bytes_before(size_t round) const {
  return starts_.back().byte * (round / length()) + starts_[round % length()].byte;
}

size_t Schedule::round_of(uint64_t packet) const {
  const uint64_t period = starts_.back().packet;
  const auto next = std::ranges::upper_bound(starts_, packet % period, {}, &Start::packet);
  return packet / period * length() + (next - starts_.begin()) - 1;
}

size_t Schedule::size_of(uint64_t packet) const {
  packet %= starts_.back().packet;
  const Start& start = starts_[round_of(packet)];
  const Start& end = *(&start + 1);
  const uint64_t count = end.packet - start.packet;
  return (end.byte - start.byte + packet - start.packet) / count;
}

}  // namespace fectun::sim
