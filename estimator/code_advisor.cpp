#include "estimator/code_advisor.h"

#include <cmath>

#include "estimator/scheme.h"

namespace fectun::estimator {
namespace {

// Longer than any gap in a call that is speaking.
constexpr Duration kKeeperSilence = 200ms;
// The code is chosen again only when risk over price has changed by this share.
constexpr double kNotableChange = 0.1;

bool is_notably_other(const RepairTerms& a, const RepairTerms& b) {
  return std::abs(a.risk * b.price - b.risk * a.price) > kNotableChange * a.risk * b.price ||
         a.max_overhead > b.max_overhead * (1 + kNotableChange) || a.has_copies != b.has_copies;
}

}  // namespace

CodeRecords::Entry& CodeRecords::of(Family family) {
  std::unique_ptr<Entry>& entry = entries_[family.delay > 0 ? family.delay + 1
                                           : family.video   ? 1
                                                            : 0];
  if (!entry) entry = std::make_unique<Entry>();
  if (!table_) table_ = std::make_unique<RepairTable>();
  return *entry;
}

void CodeAdvisor::observe(Time sent, size_t size, Fate fate, Duration budget,
                          CodeRecords& records) {
  if (entry_ == nullptr) return;
  CodeRecords::Entry& entry = *entry_;
  if (entry.keeper != this && sent < entry.last_kept + kKeeperSilence) return;
  entry.keeper = this;
  entry.last_kept = sent;
  const int delay = family_.delay;
  if (delay == 0) return entry.span_trial.observe(sent, size, fate, budget, entry.record);

  const fec::LossPattern newest = 1U << (fec::kSubjectBit + delay);
  entry.erased = entry.erased >> 1 | (fate != Fate::kArrived ? newest : 0);
  entry.asked_for = entry.asked_for >> 1 | (fate == Fate::kAskedFor ? newest : 0);
  if ((entry.erased >> fec::kSubjectBit & 1) == 0) return;
  ReviewedLoss loss{Fate::kAskedFor, fate == Fate::kArrived, {}};
  if ((entry.asked_for >> fec::kSubjectBit & 1) == 0) {
    loss.fate = Fate::kLost;
    loss.repairing = records.table().repairing_codes(delay, entry.erased);
  }
  entry.record.add(loss, fec::codes_with_delay(delay).size(), 1);
}

Parity CodeAdvisor::choose(Family family, const RepairTerms& terms, double least_overhead,
                           CodeRecords& records) {
  if (entry_ == nullptr || family != family_) {
    *this = {};
    family_ = family;
    entry_ = &records.of(family);
  }
  const auto streams =
      family.delay > 0 ? fec::codes_with_delay(family.delay) : std::span<const fec::Code>{};
  const CodeRecord& record = entry_->record;
  if (record.version() != version_ || (version_ > 0 && is_notably_other(terms, market_)) ||
      chosen_overhead_ > terms.max_overhead) {
    std::array<double, kMaxCandidates> overheads;
    size_t count = 0;
    for (const fec::Code& code : streams) overheads[count++] = code.overhead();
    for (const SpanCode& code :
         std::span(kSpanCodes).first(streams.empty() ? kSpanCodes.size() : 0))
      overheads[count++] = std::max(code.overhead(), least_overhead);
    chosen_ = record.choose(std::span(overheads).first(count), terms, chosen_);
    chosen_overhead_ = chosen_ ? overheads[*chosen_] : 0;
    market_ = terms;
    version_ = record.version();
  }
  if (!chosen_) return {{family.delay, 0, 0}, {}};
  return streams.empty() ? Parity{{}, kSpanCodes[*chosen_]} : Parity{streams[*chosen_], {}};
}

}  // namespace fectun::estimator
