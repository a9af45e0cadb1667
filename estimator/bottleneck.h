// The rate of a path's slowest link, where our own bursts show it, and the room that it leaves.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <utility>

#include "estimator/scheme.h"
#include "estimator/time.h"

namespace fectun::estimator {

// Datagrams that leave together arrive as far apart as the slowest link takes to send each. Jitter
// parts them too, but by no steady amount, and someone else's queue delays them all alike.
class Bottleneck {
 public:
  // What arrived between the newest datagrams of two acks.
  struct Passage {
    size_t bytes = 0;
    Duration sent_over{};
    Duration arrived_over{};
  };

  void on_passage(const Passage& passage, Time now) {
    if (passage.bytes == 0) return;
    const double pace =
        static_cast<double>(passage.arrived_over.count()) / static_cast<double>(passage.bytes);
    // Datagrams that did not leave together show only that the link is at least this fast.
    if (passage.sent_over > kBurstTime && pace * kMostSpread >= pace_) return;
    paces_[next_++ % paces_.size()] =
        passage.arrived_over < kLeastGap ? 0 : static_cast<float>(pace);
    auto sorted = paces_;
    std::ranges::sort(sorted);
    const size_t quarter = sorted.size() / 4;
    const bool is_steady = sorted[sorted.size() - 1 - quarter] < kMostSpread * sorted[quarter];
    pace_ = is_steady ? sorted[sorted.size() / 2] : 0;
    measured_ = now;
  }

  void on_datagram(size_t size, Time now) {
    const auto bytes = static_cast<double>(size);
    sent_ += bytes;
    drained_ = std::min(std::max(drained_, now) + Duration(std::lround(pace_ * bytes)),
                        now + kLongestBacklog);
    if (now < faded_ + kRateStep) return;
    if (now > measured_ + kLifetime) {
      paces_ = {};
      pace_ = 0;
    }
    const Duration elapsed = std::min(now - std::exchange(faded_, now), kRateMemory);
    time_ += static_cast<double>(elapsed.count());
    room_ = kUnlimited;
    if (pace_ > 0) {
      const double unused = kMostFill * time_ / pace_ - (sent_ - repair_);
      room_ = std::max(unused, std::min(voice_, kYieldedToVoice * video_)) /
              std::max(voice_ + video_, 1.0);
    }
    const double kept = kept_after(elapsed, kRateMemory);
    for (double* sum : {&sent_, &voice_, &video_, &repair_, &time_})
      *sum = *sum > 1e-3 ? *sum * kept : 0;
  }

  // Notes how many of the datagrams' bytes are the flows' own payload.
  void on_payload(size_t size, bool video) {
    (video ? video_ : voice_) += static_cast<double>(size);
  }
  void on_repair(size_t size) { repair_ += static_cast<double>(size); }

  // The repair that fits beside the flows, for each byte of their payload.
  double room() const { return room_; }
  // How long a datagram would now wait behind our own.
  Duration backlog(Time now) const { return std::max(drained_ - now, Duration{}); }

 private:
  // Datagrams this close left together.
  static constexpr Duration kBurstTime = 1ms;
  // A shorter gap may be the hosts' own doing.
  static constexpr Duration kLeastGap = 2ms;
  // The most that the upper quartile of the gaps may exceed the lower. Jitter alone gives about 4.
  static constexpr double kMostSpread = 1.5;
  // Links change their rate, and a flow without bursts would not notice.
  static constexpr Duration kLifetime = 60s;
  // A queue that is filled beyond this share hardly drains between frames.
  static constexpr double kMostFill = 0.9;
  // Voice may be sent twice even on a full link, if it pushes out no more than this share of video.
  static constexpr double kYieldedToVoice = 0.1;
  // Few links queue more than this, so any further backlog is taken to have been dropped.
  static constexpr Duration kLongestBacklog = 100ms;
  // Long enough to smooth a key frame.
  static constexpr Duration kRateMemory = 2s;
  // The room is worked out this often.
  static constexpr Duration kRateStep = 100ms;

  // Enough for quartiles, and few enough that a few frames renew them.
  std::array<float, 16> paces_{};  // in microseconds for each byte
  size_t next_ = 0;
  double pace_ = 0;  // 0 where no limit shows
  Time measured_ = kLongAgo;
  Time drained_ = kLongAgo;

  Time faded_ = kLongAgo;
  double sent_ = 0;
  double voice_ = 0;
  double video_ = 0;
  double repair_ = 0;
  double time_ = 0;  // that those took, in microseconds
  double room_ = kUnlimited;
};

}  // namespace fectun::estimator
