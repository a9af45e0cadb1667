// How long this path's outages last, and how soon they come back.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <utility>

#include "estimator/tally.h"
#include "estimator/time.h"

namespace fectun::estimator {

class Bursts {
 public:
  // For each datagram, in order. `silence` is how long the far end had been silent when it left.
  void on_settled(Time sent, Duration silence, bool lost) {
    const int64_t slot = sent.time_since_epoch() / kSlot;
    const int64_t passed = slot - std::exchange(slot_, slot);
    const auto tell = [&](uint32_t& slots, std::array<Tally, kBins>& tallies) {
      slots = passed >= 0 && passed < 32 ? slots << passed : 0;
      for (uint32_t rest = slots; rest != 0; rest &= rest - 1)
        tallies[bin_of(std::countr_zero(rest))].add(lost, kBurstMemory);
    };
    tell(lost_, after_loss_[class_of(silence)]);
    tell(recovered_, after_recovery_);
    const uint64_t filled =
        passed < 64 ? (uint64_t{1} << std::max<int64_t>(passed, 1)) - 1 : ~uint64_t{0};
    down_ = ((passed > 0 && passed < 64 ? down_ << passed : down_) & ~filled) | (lost ? filled : 0);
    lost_ = (lost_ & ~1U) | (lost ? 1 : 0);
    if (std::exchange(last_was_lost_, lost) && !lost) recovered_ |= 1;
  }

  // The chance that a datagram is lost, `gap` after one that was.
  double stays_down(Duration gap, Duration silence, double risk) const {
    const double prior = risk + (1 - risk) * kept_after(gap + kSlot / 2, kUsualBurst);
    return after_loss_[class_of(silence)][bin_of((gap + kSlot / 2) / kSlot)].rate(
        prior, kUsualBurstWeight);
  }

  // The same, `gap` after the first to get through again.
  double relapses(Duration gap, double risk) const {
    return after_recovery_[bin_of((gap + kSlot / 2) / kSlot)].rate(risk, kUsualBurstWeight);
  }

  // Whether a datagram sent then would have arrived, going by the next that was sent.
  bool passed_at(Time time) const {
    const int64_t back = slot_ - time.time_since_epoch() / kSlot;
    return back >= 0 && back < 64 && (down_ >> back & 1) == 0;
  }

  static size_t class_of(Duration silence) {
    return silence < 0ms ? 0 : silence < kFlicker ? 1 : silence < kLongSilence ? 2 : 3;
  }

  static constexpr size_t kSilenceClasses = 4;
  static constexpr Duration kSlot = 10ms;

 private:
  // How many pairs of datagrams are remembered: enough for some tens of outages.
  static constexpr float kBurstMemory = 1000;
  // Until a few outages have been seen, they are taken to last as long as radio retries do.
  static constexpr Duration kUsualBurst = 50ms;
  static constexpr double kUsualBurstWeight = 30;
  // A silence under kFlicker has only just begun. One over the next constant may go on for long.
  static constexpr Duration kFlicker = 20ms;
  static constexpr Duration kLongSilence = 200ms;

  // The slots at which each bin but the last ends. Wider ones are enough where the chance changes
  // slowly.
  static constexpr auto kBinEnds = std::to_array<int64_t>({1, 2, 3, 4, 6, 9, 13, 20});

  static size_t bin_of(int64_t slots) {
    return std::ranges::upper_bound(kBinEnds, slots) - kBinEnds.begin();
  }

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
