#include "sim/rtp/replay.h"

#include "sim/rtp/delays.h"

namespace fectun::sim {
namespace {

constexpr Duration kLeastInterval = 10us;
constexpr Duration kLeastVoiceInterval = 5ms;
// A longer silence, such as a hold, teaches the engine nothing more.
constexpr Duration kLongestSilence = 10s;
constexpr Duration kSlowestBeat = 200ms;
constexpr Duration kLongestDelay = 1min;
constexpr int64_t kOutage = 25;

struct Sent {
  Duration time;
  size_t size;
  std::optional<Duration> delay;  // none if it was lost
};

// They leave in the order of their numbers, whatever the clocks say.
std::vector<Duration> find_departures(std::span<const NumberedPacket> packets,
                                      std::span<const Duration> delays) {
  std::vector<Duration> times(packets.size());
  for (size_t at = packets.size(); at-- > 0;) {
    times[at] = packets[at].arrival - (delays.empty() ? 0us : delays[at]);
    if (at + 1 == packets.size()) continue;
    const int64_t steps = packets[at + 1].number - packets[at].number;
    times[at] = std::min(times[at], times[at + 1] - steps * kLeastInterval);
  }
  return times;
}

Duration usual_interval(std::span<const NumberedPacket> packets, std::span<const Duration> times) {
  std::vector<Duration> intervals;
  for (size_t at = 1; at < packets.size(); ++at)
    intervals.push_back((times[at] - times[at - 1]) /
                        (packets[at].number - packets[at - 1].number));
  const auto median = intervals.begin() + std::ssize(intervals) / 2;
  std::ranges::nth_element(intervals, median);
  return *median;
}

// Where the gap also holds a pause, the marker tells on which side the losses lie: it is set on
// the first packet of a spurt of speech, and on the last of a video frame.
void add_losses(const NumberedPacket& before, const NumberedPacket& after, Duration gap,
                Duration usual, std::vector<Sent>& sent) {
  const int64_t steps = after.number - before.number;
  const bool has_pause = gap > 2 * steps * usual && steps <= kOutage;
  const Duration step = has_pause ? usual : gap / steps;
  const bool pause_is_first = usual >= kLeastVoiceInterval ? !after.marker : before.marker;
  const Duration start =
      sent.back().time + (has_pause && pause_is_first ? gap - steps * step : 0us);
  for (int64_t lost = 1; lost < steps; ++lost)
    sent.push_back({start + lost * step, std::max(before.size, after.size), std::nullopt});
}

// Each moment has the fate of the nearest packet, but a loss does not reach far into a pause.
Duration border_between(const Sent& before, const Sent& after, Duration usual) {
  const Duration half = (after.time - before.time) / 2;
  const Duration reach = std::min(half, std::max(usual, kVoiceInterval) / 2);
  if (before.delay.has_value() == after.delay.has_value()) return before.time + half;
  return before.delay ? after.time - reach : before.time + reach;
}

// There are two packets at least.
Replay make_replay(std::span<const NumberedPacket> packets, bool skip_first) {
  const std::vector<Duration> delays = find_delays(packets);
  const std::vector<Duration> times = find_departures(packets, delays);
  const Duration usual = usual_interval(packets, times);
  std::vector<Sent> sent;
  for (size_t at = 0; at < packets.size(); ++at) {
    Duration time{};
    if (at > 0) {
      const int64_t steps = packets[at].number - packets[at - 1].number;
      const Duration gap =
          std::min(times[at] - times[at - 1], kLongestSilence + (steps - 1) * kSlowestBeat);
      time = sent.back().time + gap;
      add_losses(packets[at - 1], packets[at], gap, usual, sent);
    }
    sent.push_back(
        {time, packets[at].size, std::min(packets[at].arrival - times[at], kLongestDelay)});
  }
  if (skip_first) sent.erase(sent.begin());

  Replay replay;
  replay.has_delays = !delays.empty();
  replay.queueing = find_queueing(packets);
  // The simulator sends its first packet in the middle of a usual slot.
  const Duration shift = kSlot / 2 - sent.front().time;
  // The link ends before the simulator, which repeats a flow at its mean interval, begins it again.
  const Duration mean = (sent.back().time - sent.front().time) / std::ssize(sent);
  const Duration tail = std::clamp<Duration>(mean, 1us, kSlot / 2);
  Duration gap_start{};
  for (size_t at = 0; at < sent.size(); ++at) {
    const Duration end =
        shift + (at + 1 < sent.size() ? border_between(sent[at], sent[at + 1], usual)
                                      : sent[at].time + tail);
    replay.packets.push_back({sent[at].time, std::min(sent[at].size, Schedule::kLargestPacket)});
    replay.link.lost.push_back(sent[at].delay ? 0 : 1);
    replay.link.delays.push_back(sent[at].delay.value_or(0us));
    replay.link.ends.push_back(end);
    if (sent[at].delay) gap_start = end;
    replay.longest_gap = std::max(replay.longest_gap, end - gap_start);
  }
  return replay;
}

}  // namespace

void ReplayCutter::add(const NumberedPacket& packet) {
  waiting_.push_back(packet);
  const int64_t settled = packet.number - Numbering::kMostDisorder;
  if (settled - waiting_.front().number >= piece_) cut(settled);
}

void ReplayCutter::finish() {
  cut(std::numeric_limits<int64_t>::max());
}

void ReplayCutter::cut(int64_t last_number) {
  std::ranges::sort(waiting_, {}, &NumberedPacket::number);
  const auto end = std::ranges::upper_bound(waiting_, last_number, {}, &NumberedPacket::number);
  if (end - waiting_.begin() < 2) return;
  play_(make_replay({waiting_.begin(), end}, std::exchange(first_was_played_, true)));
  waiting_.erase(waiting_.begin(), end - 1);
}

}  // namespace fectun::sim
