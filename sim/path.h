// One direction of a simulated path: lost slots, then a bottleneck, then delay and jitter.
#pragma once

#include <optional>
#include <span>

#include "sim/channel.h"

namespace fectun::sim {

struct PathOptions {
  Duration delay = 10ms;
  Duration jitter{};           // each packet takes up to this much longer, and may be overtaken
  double bits_per_second = 0;  // of the bottleneck; 0 for none
  Duration queue = 50ms;       // a packet that would wait longer is dropped
  double cross_traffic = 0;    // as a share of the bottleneck's rate
  bool marks_ecn = false;      // once the queue is a quarter full
  double packet_loss = 0;      // each packet by itself, while a trace is played
  double burst = 0;            // the bytes that a shaper lets through at once, after a pause
};

class Path {
 public:
  struct Passage {
    Time arrival;
    bool congestion_marked = false;
  };

  Path(const PathOptions& options, uint64_t seed) : options_(options), dice_(seed) {}

  // `trace` must outlive the path. Outside it, no slot is lost.
  void play(const Trace& trace, Time start);
  // The same for `length`, repeating it if it is shorter. No packet overtakes another for the
  // recording's delays.
  void play(const Recording& recording, Time start, Duration length);
  // The delay that the slot gives to a packet that finds the path empty; nothing if it is lost.
  std::optional<Duration> slot_delay(Time time) const;
  Time slot_end(Time time) const;

  // Nothing if the packet is lost.
  std::optional<Passage> enter(size_t size, Time now);

  // The delay, and the wait in the queue as it now stands.
  Duration one_way_delay(Time now) const;

  PathOptions& options() { return options_; }
  uint64_t bytes_entered() const { return bytes_entered_; }

 private:
  bool is_playing(Time time) const;
  size_t slot_at(Time time) const;
  bool enqueue(size_t size, double now);

  PathOptions options_;
  Dice dice_;
  const Trace* trace_ = nullptr;
  std::span<const Duration> delays_;
  std::span<const Duration> ends_;
  Duration length_{};
  Time trace_start_;
  Time last_arrival_ = kLongAgo;
  // In seconds, since a packet can take less than a microsecond.
  double drained_at_ = 0;
  std::optional<double> next_cross_packet_;
  uint64_t bytes_entered_ = 0;
};

}  // namespace fectun::sim
