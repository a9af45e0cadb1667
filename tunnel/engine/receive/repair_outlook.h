// Whether parity can still bring back a missing packet, and so whether it is worth waiting for.
#pragma once

#include "estimator/time.h"
#include "fec/parity.h"
#include "fec/span_parity.h"

namespace fectun {

class RepairOutlook {
 public:
  void on_parity(const fec::Parity& parity);
  void on_span(Time now) { last_span_ = now; }

  // While the span code is in use, any gap may be filled.
  bool has_spans(Time since) const { return last_span_ >= since; }

  // With `gaps_are_losses`, it rules out patterns that the code cannot repair even if everything
  // after `newest` arrives. Otherwise any missing packet may be merely late.
  bool may_repair(fec::Sequence missing, fec::Sequence newest, const fec::PacketWindow& window,
                  bool gaps_are_losses) const;

  // The code that protects the packet after `newest`, as far as is known.
  fec::Code current_code(fec::Sequence newest) const;

 private:
  struct Coverage {
    fec::Run run;
    fec::Sequence position = -1;  // the latest seen
  };

  std::array<Coverage, 3> recent_;
  Time last_span_ = kLongAgo;
};

}  // namespace fectun
