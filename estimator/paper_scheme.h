// Runs one of the paper's schemes for a flow: losses in, the code to use out.
#pragma once

#include <optional>

#include "estimator/cadence.h"
#include "estimator/conservative.h"
#include "estimator/scheme.h"

namespace fectun::estimator {

class PaperScheme {
 public:
  // What a peer's flows have lately needed, for new flows to start from.
  struct Memory {
    fec::Code code;
    Time when = kLongAgo;
  };

  // Call it for a new scheme.
  void restart(Scheme scheme, const Cadence& cadence, const Memory& memory, Time now);
  void observe(bool lost) {
    if (estimator_) estimator_->observe(lost);
  }
  // The code for the next packet. `max_overhead` counts symbols, as fec::Code::overhead() does.
  fec::Code choose(const FecSettings& settings, const Cadence& cadence, double max_overhead,
                   Memory& memory, Time now);

 private:
  std::optional<ConservativeEstimator> estimator_;
};

}  // namespace fectun::estimator
