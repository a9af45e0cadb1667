// The settings of the span code, and which of them would have repaired a flow's losses.
#pragma once

#include <algorithm>

#include "estimator/code_record.h"
#include "estimator/time.h"

namespace fectun::estimator {

struct SpanCode {
  // Against scattered losses: this much parity for each byte follows it at once.
  double prompt = 0;
  // Against bursts: this many eighths of each packet are late, and their parity leaves at its
  // deadline.
  int late = 0;

  double overhead() const { return prompt + late / 8.0; }
  bool protects() const { return overhead() > 0; }
  bool operator==(const SpanCode&) const = default;
};

inline constexpr auto kSpanCodes = std::to_array<SpanCode>(
    {{0.02}, {0.03}, {0.045}, {0.065}, {0.09}, {0.12}, {0.15}, {0.19}, {0.23}, {0.29}, {0.36},
     {0.45}, {0.6},  {0.8},   {0, 2},  {0, 3}, {0, 4}, {0, 5}, {0, 6}, {0, 7}, {0, 8}});

// Random sums repair as many bytes as they have, so counting bytes is enough to try them. The
// count is by ticks, a tenth of the budget each, so its cost does not grow with the flow's rate.
class SpanTrial {
 public:
  // For each packet in the order of sending. Credits `record` with the losses whose deadline has
  // passed.
  void observe(Time sent, size_t size, Fate fate, Duration budget, CodeRecord& record) {
    const Duration length = std::max<Duration>(budget / kTicksInBudget, 1us);
    for (size_t passed = 0; sent >= tick_ends_; ++passed) {
      judge(record);
      const float passing = ticks_[newest_ % ticks_.size()].passing;
      ticks_[++newest_ % ticks_.size()] = {.passing = passing};
      tick_ends_ = passed < ticks_.size() ? tick_ends_ + length : sent + length / 2;
    }
    Tick& tick = ticks_[newest_ % ticks_.size()];
    tick.bytes += static_cast<float>(size);
    if (fate != Fate::kArrived) {
      tick.lost_bytes += static_cast<float>(size);
      ++(fate == Fate::kLost ? tick.lost : tick.asked_for);
    }
    if (tick.bytes > 0) tick.passing = 1 - tick.lost_bytes / tick.bytes;
  }

 private:
  // A packet of eight symbols is padded by half a symbol, on average.
  static constexpr double kPadding = 1.06;

  static constexpr int kTicksInBudget = 10;

  struct Tick {
    float bytes = 0;
    float lost_bytes = 0;
    float passing = 1;  // the share that arrived, in it or else in the last tick with packets
    uint16_t lost = 0;
    uint16_t asked_for = 0;
  };

  // From the tick that is being judged.
  const Tick& at(int offset) const {
    return ticks_[(newest_ - kTicksInBudget + offset) % ticks_.size()];
  }
  void judge(CodeRecord& record) const {
    if (at(0).asked_for > 0)
      record.add({Fate::kAskedFor, true, {}}, kSpanCodes.size(), at(0).asked_for);
    if (at(0).lost == 0) return;
    ReviewedLoss loss{Fate::kLost, at(kTicksInBudget).passing > 0, {}};
    for (size_t code = 0; code < kSpanCodes.size(); ++code)
      loss.repairing[code] = repairs(kSpanCodes[code]);
    record.add(loss, kSpanCodes.size(), at(0).lost);
  }

  bool repairs(SpanCode code) const {
    const double late = code.late / 8.0;
    // Late symbols are solved one lump at a time, and the lump at the deadline must arrive.
    if (code.late > 0 && at(kTicksInBudget).passing < 1) return false;
    double owed = 0;
    for (int offset = -kTicksInBudget; offset <= kTicksInBudget; ++offset) {
      const Tick& tick = at(offset);
      const Tick& due = at(offset - kTicksInBudget);
      owed += (1 - late) * tick.lost_bytes * kPadding;
      owed -= code.prompt * (tick.bytes - tick.lost_bytes);
      // Its own padding is left as a margin, since a lump may leave a little early.
      if (due.lost_bytes == 0) owed -= late * due.bytes * tick.passing;
      if (owed > 0) continue;
      if (offset >= 0) return true;
      owed = 0;
    }
    return false;
  }

  std::array<Tick, 32> ticks_{};
  size_t newest_ = 32;
  Time tick_ends_ = kLongAgo;
};

}  // namespace fectun::estimator
