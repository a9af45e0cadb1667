// Runs a flow's scheme: losses in, the code to use out.
#pragma once

#include <memory>
#include <variant>

#include "estimator/conservative.h"
#include "estimator/cost_estimator.h"
#include "tunnel/engine/send/cadence.h"
#include "tunnel/policy/policy.h"

namespace fectun {

// What a peer's flows have lately learnt of the path, for new flows to start from.
struct PathMemory {
  struct Costs {
    estimator::CostEstimator estimator;
    Time when;
  };

  fec::Code worst_window;
  Time worst_window_time = kLongAgo;
  std::array<std::unique_ptr<Costs>, fec::kMaxDelay + 1> costs;  // by T
  std::unique_ptr<estimator::RepairTable> repairs;
};

class CodeChooser {
 public:
  // Call when the scheme or T has changed.
  void restart(Scheme scheme, const Cadence& cadence, PathMemory& memory, Time now);

  bool learns() const { return !std::holds_alternative<std::monostate>(estimator_); }
  void observe(estimator::Fate fate, PathMemory& memory);

  // The code for the next packet. `max_overhead` counts symbols, as fec::Code::overhead() does.
  // `price` is that of a byte, against the usual.
  fec::Code choose(const Protection& protection, const Cadence& cadence, double max_overhead,
                   double price, PathMemory& memory, Time now);

  int delay() const { return chosen_.delay; }

 private:
  fec::Code chosen_;
  std::variant<std::monostate, estimator::ConservativeEstimator, estimator::CostEstimator>
      estimator_;
};

}  // namespace fectun
