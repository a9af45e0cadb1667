// Finds the largest datagram that the path carries, by probing alone (after RFC 8899).
#pragma once

#include <cstdint>
#include <optional>

#include "estimator/time.h"

namespace fectun {

// Sizes include the IP and UDP headers. Nothing is probed until traffic gives a reason, so a call
// of small packets pays nothing.
class PathMtu {
 public:
  PathMtu();

  size_t size() const;

  // Traffic would have filled a larger datagram.
  void want_more(Time now);
  void on_settled(int64_t number, size_t size, bool lost, Time now);

  // The size of a probe to send now, if one is due. Report it with probe_sent().
  std::optional<size_t> probe_due(Time now) const;
  void probe_sent(int64_t number, Time now);
  Time next_deadline() const { return next_probe_; }

 private:
  void start_probing(size_t rung, Time now);
  void on_probe_result(bool lost, Time now);

  size_t rung_;
  size_t probed_rung_ = 0;
  std::optional<int64_t> probe_;
  int failures_ = 0;
  size_t suspect_size_ = 0;
  Time next_probe_ = kNever;
  Time next_climb_ = kLongAgo;
  Time next_check_ = kLongAgo;
};

}  // namespace fectun
