#include "sim/echo_log.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

namespace fectun::sim {
namespace {

// Long enough to hold a moment without a queue, and too short for clocks to drift far apart.
constexpr size_t kSlotsPerOffset = 30s / kSlot;
constexpr size_t kOutageSlots = 3;
constexpr Duration kLate = 100ms;

Duration round_trip(const Echoed& slot) {
  return slot.returned ? *slot.returned - slot.sent : Duration::max();
}

// A slot without an echo gets the delay of the one before.
std::vector<Duration> delays_of(std::span<const Echoed> log, Direction direction) {
  std::vector<Duration> delays;
  Duration delay = Duration::min();
  for (size_t first = 0; first < log.size(); first += kSlotsPerOffset) {
    const auto stretch = log.subspan(first, std::min(kSlotsPerOffset, log.size() - first));
    const auto fastest = std::ranges::min_element(
        log.first(first + stretch.size()).last(std::min(kSlotsPerOffset, log.size())), {},
        round_trip);
    for (const Echoed& slot : stretch) {
      if (slot.returned) {
        const Duration out =
            std::clamp(round_trip(*fastest) / 2 + (slot.far_time - fastest->far_time) -
                           (slot.sent - fastest->sent),
                       0us, round_trip(slot));
        const bool is_first = delay == Duration::min();
        delay = direction == Direction::kOut ? out : round_trip(slot) - out;
        if (is_first) std::ranges::fill(delays, delay);
      }
      delays.push_back(std::max(delay, 0us));
    }
  }
  return delays;
}

}  // namespace

Recording recording_of(std::span<const Echoed> log, Direction direction) {
  Recording recording{{}, delays_of(log, direction)};
  for (auto slot = log.begin(); slot != log.end();) {
    if (slot->arrived) {
      recording.lost.push_back(direction == Direction::kBack && !slot->returned ? 1 : 0);
      ++slot;
      continue;
    }
    const auto end = std::ranges::find(slot, log.end(), true, &Echoed::arrived);
    const auto run = static_cast<size_t>(end - std::exchange(slot, end));
    const bool lost = direction == Direction::kOut || run >= kOutageSlots ||
                      (!recording.lost.empty() && recording.lost.back() != 0);
    recording.lost.insert(recording.lost.end(), run, lost ? 1 : 0);
  }
  return recording;
}

double bad_share(std::span<const Echoed> log, Direction direction) {
  const Recording recording = recording_of(log, direction);
  const Duration limit = recording.median_delay() + kLate;
  double sent = 0;
  double bad = 0;
  for (size_t slot = 0; slot < log.size(); ++slot) {
    if (direction == Direction::kBack && !log[slot].arrived) continue;
    ++sent;
    bad += recording.lost[slot] != 0 || recording.delays[slot] > limit ? 1 : 0;
  }
  return bad / std::max(sent, 1.0);
}

std::string format_recording(const Recording& recording) {
  std::string text;
  for (size_t slot = 0; slot < recording.lost.size(); ++slot) {
    text += recording.lost[slot] != 0
                ? "x\n"
                : fmt::format("{:.1f}\n", to_milliseconds(recording.delays[slot]));
  }
  return text;
}

}  // namespace fectun::sim
