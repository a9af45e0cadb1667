// Marks datagrams for ECN only while the path is seen to carry the mark (after RFC 9000, 13.4.2).
#pragma once

#include <cstdint>
#include <optional>

#include "estimator/time.h"

namespace fectun {

// The tests are marked pings, so a path that drops marks never costs speech to find out. Nothing is
// tested until there is repair to mark.
class EcnCheck {
 public:
  bool may_mark(Time now);
  bool is_valid() const { return valid_; }

  Time next_test() const { return next_test_; }
  void test_sent(int64_t number, Time now);
  bool is_test(int64_t number) const { return number == test_; }
  // The ECN bits with which the test arrived.
  void on_test_arrived(uint8_t bits, Time now);
  void on_marked_settled(int64_t number, bool lost, Time now);

 private:
  void retry(Duration wait, Time now);
  void conclude(bool valid, Time now);

  bool valid_ = false;
  int failed_tests_ = 0;
  int lost_in_a_row_ = 0;
  std::optional<int64_t> test_;
  Time next_test_ = kNever;
  Time settled_until_ = kLongAgo;
};

}  // namespace fectun
