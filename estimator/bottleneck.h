// The rate of a path's slowest link, where our own bursts show it, and the room that it leaves.
#pragma once

#include <array>
#include <cstddef>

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

  void on_passage(const Passage& passage, Time now);
  void on_datagram(size_t size, Time now);
  // Of the datagrams' bytes.
  void on_payload(size_t size, bool video) {
    (video ? video_ : voice_) += static_cast<double>(size);
  }
  void on_repair(size_t size) { repair_ += static_cast<double>(size); }

  // The repair that fits beside the flows, for each byte of their payload.
  double room() const { return room_; }
  // How long a datagram would now wait behind our own.
  Duration backlog(Time now) const { return std::max(drained_ - now, Duration{}); }

 private:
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
