// Whether parity can still bring back a missing packet, and so whether it is worth waiting for.
#pragma once

#include "estimator/time.h"
#include "fec/parity.h"
#include "fec/solver.h"
#include "fec/span_parity.h"

namespace fectun {

class RepairOutlook {
 public:
  void on_parity(const fec::Parity& parity) {
    auto* slot = std::ranges::find_if(recent_, [&](const Coverage& known) {
      return known.run.code == parity.run.code && known.run.first <= parity.run.last &&
             parity.run.first <= known.run.last;
    });
    if (slot == recent_.end()) {
      slot = std::ranges::min_element(recent_, {}, &Coverage::position);
    } else if (slot->position > parity.position) {
      return;
    }
    *slot = {parity.run, parity.position};
  }

  void on_span(Time now) { last_span_ = now; }

  // While the span code is in use, any gap may be filled.
  bool has_spans(Time since) const { return last_span_ >= since; }

  // With `gaps_are_losses`, it rules out patterns that the code cannot repair even if everything
  // after `newest` arrives. Otherwise any missing packet may be merely late.
  bool may_repair(fec::Sequence missing, fec::Sequence newest, const fec::PacketWindow& window,
                  bool gaps_are_losses) const {
    return std::ranges::any_of(recent_, [&](const Coverage& known) {
      const fec::Code code = known.run.code;
      if (!known.run.holds(missing) || known.position <= missing) return false;
      if (!gaps_are_losses) return true;
      if (known.position >= missing + code.delay) return false;
      fec::LossPattern pattern = 0;
      for (int offset = 1 - code.delay; offset <= code.delay && missing + offset <= newest;
           ++offset) {
        if (known.run.holds(missing + offset) && window.find(missing + offset) == nullptr) {
          pattern |= 1U << (fec::kSubjectBit + offset);
        }
      }
      return (pattern >> fec::kSubjectBit & 1) != 0 && fec::repairs(code, pattern);
    });
  }

  // The code that protects the packet after `newest`, as far as is known.
  fec::Code current_code(fec::Sequence newest) const {
    const Coverage* latest = nullptr;
    for (const Coverage& known : recent_) {
      if (known.position < newest || (latest != nullptr && latest->run.last > known.run.last))
        continue;
      if (known.run.last >= newest) latest = &known;
    }
    return latest != nullptr ? latest->run.code : fec::Code{};
  }

 private:
  struct Coverage {
    fec::Run run;
    fec::Sequence position = -1;  // the latest seen
  };

  std::array<Coverage, 3> recent_;
  Time last_span_ = kLongAgo;
};

}  // namespace fectun
