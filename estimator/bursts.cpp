#include "estimator/bursts.h"

#include <algorithm>
#include <bit>
#include <utility>

namespace fectun::estimator {
namespace {

// In pairs of datagrams: some tens of outages.
constexpr float kBurstMemory = 1000;
// Until a few outages have been seen, they are taken to last as long as radio retries do.
constexpr Duration kUsualBurst = 50ms;
constexpr double kUsualBurstWeight = 30;
// A silence shorter than the first has only just begun. One past the second may go on for long.
constexpr Duration kFlicker = 20ms;
constexpr Duration kLongSilence = 200ms;

// The slots at which each bin but the last ends. Wider ones are enough where the chance changes
// slowly.
constexpr auto kBinEnds = std::to_array<int64_t>({1, 2, 3, 4, 6, 9, 13, 20});

size_t bin_of(int64_t slots) {
  return std::ranges::upper_bound(kBinEnds, slots) - kBinEnds.begin();
}

}  // namespace

size_t Bursts::class_of(Duration silence) {
  return silence < 0ms ? 0 : silence < kFlicker ? 1 : silence < kLongSilence ? 2 : 3;
}

bool Bursts::passed_at(Time time) const {
  const int64_t back = slot_ - time.time_since_epoch() / kSlot;
  return back >= 0 && back < 64 && (down_ >> back & 1) == 0;
}

void Bursts::on_settled(Time sent, Duration silence, bool lost) {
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

double Bursts::stays_down(Duration gap, Duration silence, double risk) const {
  const double prior = risk + (1 - risk) * kept_after(gap + kSlot / 2, kUsualBurst);
  return after_loss_[class_of(silence)][bin_of((gap + kSlot / 2) / kSlot)].rate(prior,
                                                                                kUsualBurstWeight);
}

double Bursts::relapses(Duration gap, double risk) const {
  return after_recovery_[bin_of((gap + kSlot / 2) / kSlot)].rate(risk, kUsualBurstWeight);
}

}  // namespace fectun::estimator
