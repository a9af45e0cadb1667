#include "sim/path.h"

#include <algorithm>
#include <cmath>

namespace fectun::sim {
namespace {

constexpr size_t kCrossPacketSize = 1500;

}  // namespace

void Path::play(const Trace& trace, Time start) {
  trace_ = &trace;
  trace_start_ = start;
  delays_ = ends_ = {};
  length_ = kSlot * std::ssize(trace);
}

void Path::play(const Recording& recording, Time start, Duration length) {
  play(recording.lost, start);
  delays_ = recording.delays;
  ends_ = recording.ends;
  length_ = length;
}

bool Path::is_playing(Time time) const {
  return trace_ != nullptr && time >= trace_start_ && time - trace_start_ < length_;
}

size_t Path::slot_at(Time time) const {
  if (ends_.empty()) return static_cast<size_t>((time - trace_start_) / kSlot) % trace_->size();
  return std::ranges::upper_bound(ends_, time - trace_start_) - ends_.begin();
}

Time Path::slot_end(Time time) const {
  if (!ends_.empty() && is_playing(time)) return trace_start_ + ends_[slot_at(time)];
  return time + kSlot - (time - trace_start_) % kSlot;
}

std::optional<Duration> Path::slot_delay(Time time) const {
  if (!is_playing(time)) return options_.delay;
  const size_t slot = slot_at(time);
  if ((*trace_)[slot] != 0) return std::nullopt;
  return delays_.empty() ? options_.delay : delays_[slot];
}

std::optional<Path::Passage> Path::enter(size_t size, Time now) {
  bytes_entered_ += size;
  const std::optional<Duration> delay = slot_delay(now);
  if (!delay) return std::nullopt;
  if (options_.packet_loss > 0 && is_playing(now) && dice_.chance(options_.packet_loss))
    return std::nullopt;
  Passage passage{now + *delay};
  if (!delays_.empty() && ends_.empty())
    passage.arrival = last_arrival_ = std::max(passage.arrival, last_arrival_);
  if (options_.bits_per_second > 0) {
    const double seconds = to_seconds(now.time_since_epoch());
    if (options_.cross_traffic > 0) {
      const double mean_gap =
          8 * kCrossPacketSize / (options_.bits_per_second * options_.cross_traffic);
      double next = next_cross_packet_.value_or(seconds);
      while (next <= seconds) {
        enqueue(kCrossPacketSize, next);
        next -= mean_gap * std::log(1 - dice_.uniform());
      }
      next_cross_packet_ = next;
    }
    if (!enqueue(size, seconds)) return std::nullopt;
    const Duration wait = from_milliseconds(1000 * std::max(drained_at_ - seconds, 0.0));
    passage.arrival += wait;
    passage.congestion_marked = options_.marks_ecn && wait > options_.queue / 4;
  }
  if (options_.jitter > 0ms)
    passage.arrival += from_milliseconds(dice_.uniform() * to_milliseconds(options_.jitter));
  return passage;
}

Duration Path::one_way_delay(Time now) const {
  return options_.delay +
         from_milliseconds(1000 * std::max(drained_at_ - to_seconds(now.time_since_epoch()), 0.0));
}

bool Path::enqueue(size_t size, double now) {
  if (drained_at_ > now + to_seconds(options_.queue)) return false;
  drained_at_ = std::max(drained_at_, now - 8 * options_.burst / options_.bits_per_second) +
                8 * static_cast<double>(size) / options_.bits_per_second;
  return true;
}

}  // namespace fectun::sim
