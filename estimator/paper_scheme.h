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
  void restart(Scheme scheme, const Cadence& cadence, const Memory& memory, Time now) {
    estimator_.reset();
    if (scheme != Scheme::kConservative && scheme != Scheme::kMds) return;
    const bool recent = now < memory.when + kPeriod;
    estimator_.emplace(clamp_to_delay(recent ? memory.code : fec::Code{}, cadence.delay()),
                       period_of(cadence));
  }

  void observe(bool lost) {
    if (estimator_) estimator_->observe(lost);
  }
  // The code for the next packet. `max_overhead` counts symbols, as fec::Code::overhead() does.
  fec::Code choose(const FecSettings& settings, const Cadence& cadence, double max_overhead,
                   Memory& memory, Time now) {
    if (settings.scheme == Scheme::kFixed)
      return clamp_to_delay({0, settings.burst, settings.random}, cadence.delay());
    if (estimator_ && estimator_->code().delay != cadence.delay())
      restart(settings.scheme, cadence, memory, now);
    if (!estimator_) return {cadence.delay(), 0, 0};
    estimator_->set_period(period_of(cadence));
    const fec::Code estimate = estimator_->code();
    if (cadence.measured() && cadence.interval() <= settings.budget) memory = {estimate, now};
    const bool mds = settings.scheme == Scheme::kMds;
    return weaken_to(mds ? mds_equivalent(estimate) : estimate, max_overhead, mds);
  }

 private:
  static constexpr Duration kPeriod = 10s;  // the paper's L

  static fec::Code clamp_to_delay(fec::Code code, int delay) {
    return {delay, std::min(code.burst, delay), std::min(code.random, delay)};
  }

  // Gives up scattered losses before burst length, since real paths lose in bursts.
  static fec::Code weaken_to(fec::Code code, double max_overhead, bool stay_mds) {
    while (code.protects() && code.overhead() > max_overhead) {
      if (stay_mds || code.random == 1) --code.burst;
      code.random = stay_mds ? code.burst : std::min(std::max(code.random - 1, 1), code.burst);
    }
    return code;
  }

  static int period_of(const Cadence& cadence) {
    return static_cast<int>(std::clamp<int64_t>(kPeriod / cadence.interval(), 1, 1 << 28));
  }

  std::optional<ConservativeEstimator> estimator_;
};

}  // namespace fectun::estimator
