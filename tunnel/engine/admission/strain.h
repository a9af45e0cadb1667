// Whether the daemon gets the CPU to carry its calls in time, and how many it may take on.
#pragma once

#include <algorithm>
#include <limits>
#include <utility>

#include "estimator/time.h"
#include "tunnel/base/ring_queue.h"

namespace fectun {

// When it falls behind, all calls go directly for a while. After that it takes on only half as many
// packets as it was carrying, so that it does not fall behind again for the same reason.
class Strain {
 public:
  // Packets that wait longer than this are worse off than on the direct path.
  static constexpr Duration kMostWait = 40ms;

  void on_packet() { ++packets_; }

  // Packets have had to wait this long, and over kMostWait. Returns whether the strain begins.
  bool on_stall(Duration length, Time now) {
    if (now > last_packet_ + kShortWindow.length && packets_ == 0 && !holds(now)) return false;
    stalls_.push_back({now, std::min(length, kLongestCounted) - kMostWait});
    while (stalls_.front().first + kLongWindow.length < now) stalls_.pop_front();
    if (!is_exceeded(kShortWindow, now) && !is_exceeded(kLongWindow, now)) return false;
    if (holds(now)) {
      until_ = std::max(until_, now + kCalmToEnd);
      return false;
    }
    hold_ = now < until_ + kMemory ? std::min(2 * hold_, kLongestHold) : kFirstHold;
    until_ = now + hold_;
    most_packets_ = std::max(std::min(rate_, most_packets_) / 2, kLeastPackets);
    return true;
  }

  // Call it often.
  void measure(Time now) {
    if (now < period_start_ + kPeriod) return;
    if (packets_ > 0) last_packet_ = now;
    rate_ = std::exchange(packets_, 0) / to_seconds(now - std::exchange(period_start_, now));
    promised_ /= 2;
    if (now > until_ + kMemory) most_packets_ = std::numeric_limits<double>::infinity();
  }

  bool holds(Time now) const { return now < until_; }
  Time until() const { return until_; }

  bool has_room(Time now) const { return !holds(now) && rate_ + promised_ < most_packets_; }
  // One more flow is about to send.
  void take_room() { promised_ += kPacketsOfFlow; }

 private:
  // Stalls are too much if there are this many in the time, and packets are late for this share of
  // it.
  struct Window {
    Duration length;
    size_t stalls;
    double share;
  };
  static constexpr Window kShortWindow{1900ms, 3, 0.12};
  static constexpr Window kLongWindow{15s, 8, 0.04};
  // One freeze, or a night's sleep, says nothing of the next second.
  static constexpr Duration kLongestCounted = 500ms;

  static constexpr Duration kFirstHold = 2min;
  static constexpr Duration kLongestHold = 16min;
  static constexpr Duration kCalmToEnd = 1min;
  static constexpr Duration kMemory = 1h;

  static constexpr Duration kPeriod = 500ms;
  // In a second.
  static constexpr double kPacketsOfFlow = 50;
  static constexpr double kLeastPackets = 400;

  bool is_exceeded(const Window& window, Time now) const {
    size_t count = 0;
    Duration late{};
    for (size_t index = 0; index < stalls_.size(); ++index) {
      if (stalls_[index].first + window.length < now) continue;
      ++count;
      late += stalls_[index].second;
    }
    return count >= window.stalls && ratio(late, window.length) >= window.share;
  }

  RingQueue<std::pair<Time, Duration>> stalls_;  // each with the time for which packets were late
  Time until_ = kLongAgo;
  Duration hold_{};

  double packets_ = 0;
  Time period_start_ = kLongAgo;
  Time last_packet_ = kLongAgo;
  double rate_ = 0;
  double promised_ = 0;
  double most_packets_ = std::numeric_limits<double>::infinity();
};

}  // namespace fectun
