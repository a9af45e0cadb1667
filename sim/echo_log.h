// What became of a probe sent in each slot, and of its echo. The two hosts' clocks need not agree.
#pragma once

#include <optional>
#include <span>

#include "sim/channel.h"

namespace fectun::sim {

struct Echoed {
  Duration sent{};
  bool arrived = false;
  Duration far_time{};  // of its arrival, by the far clock; only with an echo
  std::optional<Duration> returned{};
};

enum class Direction : uint8_t { kOut, kBack };

// Each is taken to have half of the shortest round trip. Where a probe was lost, nothing came back
// to measure: the way back shares that loss only if it was an outage.
Recording recording_of(std::span<const Echoed> log, Direction direction);

// The share of its packets that was lost, or over 100 ms slower than the median.
double bad_share(std::span<const Echoed> log, Direction direction);

// The text that parse_recording() reads.
std::string format_recording(const Recording& recording);

}  // namespace fectun::sim
