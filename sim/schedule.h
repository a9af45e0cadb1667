// When a simulated flow sends, and how much: a steady beat, or recorded frames.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "estimator/time.h"

namespace fectun::sim {

struct MediaFrame {
  Duration time;
  size_t size;

  bool operator==(const MediaFrame&) const = default;
};

// Text with a frame's time in milliseconds and its size in bytes on each line. Throws UserError.
std::vector<MediaFrame> parse_video(std::string_view content);
std::vector<MediaFrame> read_video(const std::string& path);

// In each round a flow sends one frame, as packets that are numbered on from the round before.
class Schedule {
 public:
  static constexpr size_t kLargestVideoPacket = 1200;
  static constexpr size_t kLargestPacket = 65507;
  static constexpr size_t kSmallestPacket = 4;  // it holds its number

  Schedule(Duration interval, size_t size)
      : starts_{{}, {interval, 1, size}}, largest_packet_(size) {}

  // Repeated without end. The frames are in order.
  Schedule(const std::vector<MediaFrame>& frames, size_t largest_packet)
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

  // After the first round's.
  Duration time(size_t round) const {
    return starts_.back().time * static_cast<int64_t>(round / length()) +
           starts_[round % length()].time;
  }

  size_t rounds_before(Duration time) const {
    const Duration period = starts_.back().time;
    const auto next = std::ranges::lower_bound(starts_, time % period, {}, &Start::time);
    return time / period * length() + (next - starts_.begin());
  }

  uint64_t first_packet(size_t round) const {
    return starts_.back().packet * (round / length()) + starts_[round % length()].packet;
  }

  uint64_t bytes_before(size_t round) const {
    return starts_.back().byte * (round / length()) + starts_[round % length()].byte;
  }

  size_t round_of(uint64_t packet) const {
    const uint64_t period = starts_.back().packet;
    const auto next = std::ranges::upper_bound(starts_, packet % period, {}, &Start::packet);
    return packet / period * length() + (next - starts_.begin()) - 1;
  }

  size_t size_of(uint64_t packet) const {
    packet %= starts_.back().packet;
    const Start& start = starts_[round_of(packet)];
    const Start& end = *(&start + 1);
    const uint64_t count = end.packet - start.packet;
    return (end.byte - start.byte + packet - start.packet) / count;
  }

  size_t largest_packet() const { return largest_packet_; }

 private:
  // Running totals. The last is that of a whole period.
  struct Start {
    Duration time{};
    uint64_t packet = 0;
    uint64_t byte = 0;
  };

  size_t length() const { return starts_.size() - 1; }

  std::vector<Start> starts_;
  size_t largest_packet_;
};

}  // namespace fectun::sim
