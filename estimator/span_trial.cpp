#include "estimator/span_trial.h"

#include <algorithm>

namespace fectun::estimator {
namespace {

// A packet of eight symbols has half of one to backup, on average.
constexpr double kPadding = 1.06;

}  // namespace

void SpanTrial::observe(Time sent, size_t size, Fate fate, Duration budget, CodeRecord& record) {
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

void SpanTrial::judge(CodeRecord& record) const {
  if (at(0).asked_for > 0)
    record.add({Fate::kAskedFor, true, {}}, kSpanCodes.size(), at(0).asked_for);
  if (at(0).lost == 0) return;
  Hindsight loss{Fate::kLost, at(kTicksInBudget).passing > 0, {}};
  for (size_t code = 0; code < kSpanCodes.size(); ++code)
    loss.repairing[code] = repairs(kSpanCodes[code]);
  record.add(loss, kSpanCodes.size(), at(0).lost);
}

bool SpanTrial::repairs(SpanCode code) const {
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

}  // namespace fectun::estimator
