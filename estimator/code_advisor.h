// Chooses a flow's code by what it would save against what it costs.
#pragma once

#include <memory>

#include "estimator/repair_table.h"
#include "estimator/span_trial.h"

namespace fectun::estimator {

// The parity in use: a streaming code, a span code, or neither.
struct Parity {
  fec::Code stream;
  SpanCode span;
};

// Codes that one flow can choose among.
struct Family {
  int delay = 0;  // the paper's codes with this T; 0 for the span code
  bool video = false;

  bool operator==(const Family&) const = default;
};

// What a peer's flows have learnt of the codes. One flow of each family keeps its record, lest an
// outage count once for each call; another takes over when that one falls silent.
class CodeRecords {
 public:
  struct Entry {
    CodeRecord record;
    SpanTrial span_trial;
    fec::LossPattern erased = 0;
    fec::LossPattern asked_for = 0;
    const void* keeper = nullptr;
    Time last_kept = kLongAgo;
  };

  Entry& of(Family family);
  RepairTable& table() { return *table_; }

 private:
  std::array<std::unique_ptr<Entry>, fec::kMaxDelay + 2> entries_;
  std::unique_ptr<RepairTable> table_;
};

class CodeAdvisor {
 public:
  // For each packet in the order of sending.
  void observe(Time sent, size_t size, Fate fate, Duration budget, CodeRecords& records);
  // `least_overhead` is what it costs to send one packet's worth of parity in each budget.
  Parity choose(Family family, const RepairTerms& terms, double least_overhead,
                CodeRecords& records);
  // The share of unforeseen losses that the chosen code does not repair.
  double leaves() const { return chosen_ ? entry_->record.leaves(*chosen_) : 1; }

 private:
  Family family_;
  CodeRecords::Entry* entry_ = nullptr;
  std::optional<size_t> chosen_;
  double chosen_overhead_ = 0;
  RepairTerms market_;
  uint64_t version_ = 0;
};

}  // namespace fectun::estimator
