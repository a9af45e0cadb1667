// Decides whether the tunnel loses more than the direct path would.
#pragma once

#include "tunnel/wire/frames.h"

namespace fectun {

// Each probe samples the direct path, and its tunnel probe the tunnel, at the same instant. The
// pair is a *race*. Races are too few to tell much, so a suspicion starts a test, with a race for
// nearly every packet.
//
//   calm --suspicion--> test --harm--> test with few repairs --harm--> direct for a while
class HarmJudge {
 public:
  // For while the line has no room for a test's probes.
  void skip(const wire::TallyFrame& tally, Time now) {
    last_ = tally;
    last_time_ = now;
    recent_ = {};
    end_test(now);
  }
  void on_tally(const wire::TallyFrame& tally, Time now);

  bool is_testing(Time now) const { return now < test_began_ + kLongestTest; }
  // The most repair bytes to send for each byte of payload.
  double ceiling(Time now) const;
  bool holds_direct(Time now) const { return now < direct_until_; }

 private:
  static constexpr Duration kLongestTest = 8s;

  struct Counts {
    double races = 0;
    double probes = 0;
    double tunnel_probes = 0;
    double pairs = 0;
    double packets = 0;
    double arrived = 0;
    double delivered = 0;

    // Fades what is counted to `kept`, and adds `more`.
    void blend(double kept, const Counts& more);
    double direct_loss() const;
    double raw_loss() const;
    double residual_loss() const;
    // McNemar's statistic, in standard deviations: how much more often the tunnel probe is lost
    // than the probe.
    double excess() const;
  };

  bool repair_pays() const;
  bool looks_worse() const;
  bool is_suspect(Time now) const;
  void judge_test(Time now);
  void begin_test(Time now);
  void end_test(Time now);

  std::optional<wire::TallyFrame> last_;
  Time last_time_ = kLongAgo;
  Counts recent_;
  Counts history_;
  Counts test_;
  Time test_began_ = kLongAgo;
  Time test_ended_ = kLongAgo;
  Time shed_until_ = kLongAgo;
  Time direct_until_ = kLongAgo;
  Duration hold_{};
};

}  // namespace fectun
