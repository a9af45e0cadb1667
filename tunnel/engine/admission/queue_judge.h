// Decides whether a growing queue is the tunnel's own doing, and what must stop for it to drain.
#pragma once

#include <algorithm>

#include "estimator/queue_brake.h"
#include "estimator/queue_watch.h"
#include "tunnel/policy/policy.h"

namespace fectun {

// Someone else's queue may grow just as steadily. So the suspect is stopped for a moment, and is
// blamed only if the growth stops with it. Repairs are the first suspect, if there are enough.
class QueueJudge {
 public:
  enum class Suspect : uint8_t { kRepairs, kTunnel };

  // With `may_leave`, there are calls that could go directly.
  void on_delay(Time sent, Duration delay, const estimator::QueueWatch::Bytes& bytes,
                bool may_leave, Time now);
  // The same, for a datagram from the peer.
  void on_delay_back(Duration delay, Time now) { brake_back_.on_delay(now - delay, delay, now); }
  // The path has changed, and its delays are counted from elsewhere.
  void forget_path();

  // Returns whether the path is to be pinged now, since no call's datagrams measure it.
  bool run_timers(Time now);
  Time next_deadline() const { return next_look_; }

  // The most repair bytes to send for each byte of payload.
  double ceiling(Time now) const;
  // Calls go directly until then.
  Time direct_until() const;
  bool has_blamed_tunnel(Time now) const { return now < tunnel_.until; }
  bool has_blamed_lately(Time now) const {
    return now < std::max(tunnel_.until, repairs_.until) + kBlameMemory;
  }
  // Calls that cannot leave are sitting in such a queue, or lately were.
  bool is_line_full(Time now) const { return now < full_until_; }

 private:
  static constexpr Duration kBlameMemory = 30s;

  struct Sample {
    Time sent;
    Duration delay;
  };
  struct Trial {
    Suspect suspect;
    Time began;
    estimator::QueueWatch::Growth growth;
    bool is_sudden;                 // the queue was short a moment before
    std::optional<Sample> first{};  // from after it began
  };
  // How long a suspect has been stopped for.
  struct Sentence {
    Time until = kLongAgo;
    Duration term{};
  };
  // Of the queue that the tunnel has left behind.
  struct Drain {
    Time began;
    Sample last;
  };

  Duration queue_of(Sample sample) const { return brake_.queue(sample.delay); }
  void begin(Suspect suspect, const estimator::QueueWatch::Growth& growth, Time now);
  void judge(Sample sample, bool may_leave, Time now);
  void acquit(Time now, Duration longest_rest);
  void cap_repairs(const estimator::QueueWatch::Growth& growth, Time now);
  void blame_tunnel(Sample sample, Time now);
  void follow_drain(Sample sample, Time now);

  estimator::QueueWatch watch_;
  estimator::QueueBrake brake_;
  estimator::QueueBrake brake_back_;
  double plain_bytes_ = 0;
  std::optional<Trial> trial_;
  std::optional<Drain> drain_;
  Time next_look_ = kNever;
  // A trial that begins this soon after the tunnel's term is for the same queue.
  Duration relapse_{};
  Duration least_when_out_{};  // the least delay since the tunnel was blamed
  Sentence tunnel_;
  Sentence repairs_;
  double ceiling_ = kUnlimited;
  // After an acquittal.
  Time rests_until_ = kLongAgo;
  Duration rest_{};
  Time filling_since_ = kNever;
  Time full_until_ = kLongAgo;
};

}  // namespace fectun
