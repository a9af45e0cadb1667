// Withholds parity and copies while they feed congestion.
#pragma once

#include <cstdint>

#include "estimator/bottleneck.h"
#include "tunnel/policy/policy.h"

namespace fectun {

// Loss with a standing queue, or an ECN mark, silences our repair bytes. The queue may be someone
// else's, though, so they then return by degrees, for as long as the path is no worse with them
// than it was without.
//
//   free --congestion--> quiet --hold ends--> trial --calm--> free
//                          ^-----worse for it----'
class CongestionGuard {
 public:
  // `noise` is how much the round trip varies by itself.
  void on_round_trip(Duration round_trip, Duration noise, Time now);
  void on_settled(size_t size, bool lost);
  void on_congestion_marks(unsigned count) { epoch_.marks += count; }

  // The most repair bytes to send for each byte of payload.
  double allowance() const { return std::min({allowance_, ceiling_, bottleneck_.room()}); }
  // A further limit, for when the tunnel is found to do harm.
  void set_ceiling(double ceiling) { ceiling_ = ceiling; }
  bool has_ceiling() const { return ceiling_ != kUnlimited; }
  // Even for the schemes that heed no allowance.
  bool sheds_all() const { return ceiling_ == 0; }
  void on_payload(size_t size, bool video);
  bool may_spend(size_t size) const {
    return allowance() == kUnlimited || credit_ >= static_cast<double>(size);
  }
  void spend(size_t size);

  estimator::Bottleneck& bottleneck() { return bottleneck_; }
  const estimator::Bottleneck& bottleneck() const { return bottleneck_; }

  bool holding_back() const { return std::min(allowance_, ceiling_) < 1; }
  uint64_t backoffs() const { return backoffs_; }
  void forget_path() {
    base_ = calm_least_ = Duration::max();
    bottleneck_ = {};
  }

 private:
  enum class Phase : uint8_t { kFree, kQuiet, kTrial };
  struct Losses {
    double datagrams = 0;
    double bytes = 0;
    double lost_bytes = 0;
    double spent = 0;  // on repair, meanwhile

    double rate() const { return bytes > 0 ? lost_bytes / bytes : 0; }
    // Fades what is counted to `kept`, and adds `more`.
    void blend(double kept, const Losses& more);
  };
  struct Epoch {
    Time start = kLongAgo;
    Duration least_round_trip = Duration::max();
    int samples = 0;
    unsigned marks = 0;
    Losses losses;
    size_t payload = 0;
    size_t spent = 0;
  };

  void judge_epoch(Duration noise, Time now);
  bool trial_is_worse(double deviations) const;
  void follow_base(Time now);
  void back_off(Time now);
  void go_quiet(Duration hold, Time now);

  estimator::Bottleneck bottleneck_;
  Phase phase_ = Phase::kFree;
  double allowance_ = kUnlimited;
  double ceiling_ = kUnlimited;
  double credit_ = 0;
  Epoch epoch_;
  Duration base_ = Duration::max();
  Duration calm_least_ = Duration::max();
  Duration calm_time_{};
  Duration hold_{};
  Time quiet_since_;
  Time quiet_until_;
  Time last_congested_;
  // The path as it was without our repair bytes.
  Losses quiet_;
  Duration quiet_queue_{};
  Losses trial_;
  uint64_t backoffs_ = 0;
};

}  // namespace fectun
