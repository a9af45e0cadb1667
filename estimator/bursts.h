// How long this path's outages last, and how soon they come back.
#pragma once

#include <array>
#include <cstdint>

#include "estimator/tally.h"
#include "estimator/time.h"

namespace fectun::estimator {

class Bursts {
 public:
  // For each datagram in the order of sending. `silence` is the age of the far end's, as it left.
  void on_settled(Time sent, Duration silence, bool lost);

  // The chance that a datagram is lost, `gap` after one that was.
  double stays_down(Duration gap, Duration silence, double risk) const;
  // The same, `gap` after the first to get through again.
  double relapses(Duration gap, double risk) const;

  // Whether a datagram sent then would have arrived, going by the next that was sent.
  bool passed_at(Time time) const;

  static size_t class_of(Duration silence);
  static constexpr size_t kSilenceClasses = 4;
  static constexpr Duration kSlot = 10ms;

 private:
  static constexpr size_t kBins = 9;

  int64_t slot_ = 0;
  // Bit n is the slot n before that one.
  uint32_t lost_ = 0;
  uint32_t recovered_ = 0;
  uint64_t down_ = 0;  // the same as lost_, with the slots between datagrams filled in
  bool last_was_lost_ = false;
  std::array<std::array<Tally, kBins>, kSilenceClasses> after_loss_{};  // by silence
  std::array<Tally, kBins> after_recovery_{};
};

}  // namespace fectun::estimator
