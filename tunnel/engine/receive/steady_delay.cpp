#include "tunnel/engine/receive/steady_delay.h"

#include <algorithm>
#include <utility>

namespace fectun {
namespace {

// A millisecond a second. An application must stretch its speech by as much as the delay grows,
// and at five times this pace that costs a call more than the delay saves it.
constexpr int kDriftDivisor = 1000;
// Longer than any codec's packet.
constexpr Duration kPause = 150ms;
// Within the shortest of jitter buffers.
constexpr Duration kStepInPause = 20ms;
constexpr Duration kBetweenCalls = 1s;

}  // namespace

void SteadyDelay::on_packet(const PeerClock& clock, int64_t missing, bool starts_flow, Time now) {
  need_.on_packet(missing, now);
  const Duration silence = now - std::exchange(last_packet_, now);
  const bool starts_afresh = starts_flow && silence >= kPause;
  if (starts_afresh) baseline_.restart(clock, now);
  baseline_.follow(clock, now);
  if (starts_afresh || silence >= kBetweenCalls) {
    current_ = needed();
    return;
  }
  std::chrono::nanoseconds most = std::chrono::nanoseconds(silence) / kDriftDivisor;
  if (silence >= kPause && missing == 0) most += kStepInPause;
  current_ = std::clamp<std::chrono::nanoseconds>(needed(), current_ - most, current_ + most);
}

}  // namespace fectun
