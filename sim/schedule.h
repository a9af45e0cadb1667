// When a simulated flow sends, and how much: a steady beat, or recorded frames.
#pragma once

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

  Schedule(Duration interval, size_t size);
  // Repeated without end. The frames are in order.
  Schedule(const std::vector<MediaFrame>& frames, size_t largest_packet);

  // After the first round's.
  Duration time(size_t round) const;
  size_t rounds_before(Duration time) const;
  uint64_t first_packet(size_t round) const;
  uint64_t bytes_before(size_t round) const;
  size_t round_of(uint64_t packet) const;
  size_t size_of(uint64_t packet) const;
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
