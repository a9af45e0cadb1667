#include "tunnel/engine/path/ecn_check.h"

#include "tunnel/base/address.h"

namespace fectun {
namespace {

constexpr int kEcnAttempts = 6;
constexpr Duration kAnswerWait = 1500ms;
constexpr Duration kWaitAfterLoss = 50ms;
// A queue that marks the test drains within a few of these. A path that marks everything does not.
constexpr Duration kWaitAfterCongestion = 500ms;
constexpr Duration kTrustTime = 5s;
constexpr Duration kDistrustTime = 5min;
// More often an outage than a change of route, but one ping tells which.
constexpr int kSuspiciousLosses = 8;

}  // namespace

bool EcnCheck::may_mark(Time now) {
  if (next_test_ == kNever && now >= settled_until_) next_test_ = now;
  return valid_;
}

void EcnCheck::test_sent(int64_t number, Time now) {
  test_ = number;
  next_test_ = now + kAnswerWait;
}

void EcnCheck::on_test_arrived(uint8_t bits, Time now) {
  if (!test_) return;
  if (bits == kEcnCongested) return retry(kWaitAfterCongestion, now);
  conclude(bits == kEcnCapable, now);
}

void EcnCheck::on_marked_settled(int64_t number, bool lost, Time now) {
  lost_in_a_row_ = lost ? lost_in_a_row_ + 1 : 0;
  if (lost && is_test(number)) return retry(kWaitAfterLoss, now);
  if (valid_ && lost_in_a_row_ >= kSuspiciousLosses) {
    valid_ = false;
    settled_until_ = now;
  }
}

void EcnCheck::retry(Duration wait, Time now) {
  if (++failed_tests_ == kEcnAttempts) return conclude(false, now);
  test_.reset();
  next_test_ = now + wait;
}

void EcnCheck::conclude(bool valid, Time now) {
  *this = {};
  valid_ = valid;
  settled_until_ = now + (valid ? kTrustTime : kDistrustTime);
}

}  // namespace fectun
