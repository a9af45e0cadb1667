// Marks datagrams for ECN only while the path is seen to carry the mark (after RFC 9000, 13.4.2).
#pragma once

#include <cstdint>
#include <optional>

#include "estimator/time.h"
#include "tunnel/base/address.h"

namespace fectun {

// The tests are marked pings, so a path that drops marks never costs speech to find out. Nothing is
// tested until there is repair to mark.
class EcnCheck {
 public:
  bool may_mark(Time now) {
    if (next_test_ == kNever && now >= settled_until_) next_test_ = now;
    return valid_;
  }

  bool is_valid() const { return valid_; }

  Time next_test() const { return next_test_; }
  void test_sent(int64_t number, Time now) {
    test_ = number;
    next_test_ = now + kAnswerWait;
  }

  bool is_test(int64_t number) const { return number == test_; }
  // The ECN bits with which the test arrived.
  void on_test_arrived(uint8_t bits, Time now) {
    if (!test_) return;
    if (bits == kEcnCongested) return retry(kWaitAfterCongestion, now);
    conclude(bits == kEcnCapable, now);
  }

  void on_marked_settled(int64_t number, bool lost, Time now) {
    lost_in_a_row_ = lost ? lost_in_a_row_ + 1 : 0;
    if (lost && is_test(number)) return retry(kWaitAfterLoss, now);
    if (valid_ && lost_in_a_row_ >= kSuspiciousLosses) {
      valid_ = false;
      settled_until_ = now;
    }
  }

 private:
  static constexpr int kEcnAttempts = 6;
  static constexpr Duration kAnswerWait = 1500ms;
  static constexpr Duration kWaitAfterLoss = 50ms;
  // A congested queue drains within a few such waits. A path that marks everything never stops.
  static constexpr Duration kWaitAfterCongestion = 500ms;
  static constexpr Duration kTrustTime = 5s;
  static constexpr Duration kDistrustTime = 5min;
  // After this many marked datagrams are lost in a row, a ping tests whether marks are the cause.
  static constexpr int kSuspiciousLosses = 8;

  void retry(Duration wait, Time now) {
    if (++failed_tests_ == kEcnAttempts) return conclude(false, now);
    test_.reset();
    next_test_ = now + wait;
  }

  void conclude(bool valid, Time now) {
    *this = {};
    valid_ = valid;
    settled_until_ = now + (valid ? kTrustTime : kDistrustTime);
  }

  bool valid_ = false;
  int failed_tests_ = 0;
  int lost_in_a_row_ = 0;
  std::optional<int64_t> test_;
  Time next_test_ = kNever;
  Time settled_until_ = kLongAgo;
};

}  // namespace fectun
