#include "tunnel/engine/send/code_chooser.h"

namespace fectun {
namespace {

using estimator::ConservativeEstimator;
using estimator::CostEstimator;

constexpr Duration kPeriod = 10s;  // the paper's L
constexpr Duration kSharingInterval = 1s;

fec::Code clamp_to_delay(fec::Code code, int delay) {
  return {delay, std::min(code.burst, delay), std::min(code.random, delay)};
}

// Gives up scattered losses before burst length, since real paths lose in bursts.
fec::Code weaken_to(fec::Code code, double max_overhead, bool stay_mds) {
  while (code.protects() && code.overhead() > max_overhead) {
    if (stay_mds || code.random == 1) --code.burst;
    code.random = stay_mds ? code.burst : std::min(std::max(code.random - 1, 1), code.burst);
  }
  return code;
}

int packets_in(Duration time, const Cadence& cadence) {
  return static_cast<int>(std::clamp<int64_t>(time / cadence.interval(), 1, 1 << 28));
}

}  // namespace

void CodeChooser::restart(Scheme scheme, const Cadence& cadence, PathMemory& memory, Time now) {
  const int delay = cadence.delay();
  chosen_ = {delay, 0, 0};
  if (scheme == Scheme::kConservative || scheme == Scheme::kMds) {
    const bool recent = now < memory.worst_window_time + kPeriod;
    estimator_.emplace<ConservativeEstimator>(
        recent ? clamp_to_delay(memory.worst_window, delay) : chosen_,
        packets_in(kPeriod, cadence));
  } else if (scheme == Scheme::kAdaptive || scheme == Scheme::kAuto) {
    if (!memory.repairs) memory.repairs = std::make_unique<estimator::RepairTable>();
    auto& costs = estimator_.emplace<CostEstimator>(delay, 1 / to_seconds(cadence.interval()));
    if (std::unique_ptr<PathMemory::Costs>& known = memory.costs[delay]) {
      costs.inherit(known->estimator, packets_in(now - known->when, cadence));
    } else {
      known = std::make_unique<PathMemory::Costs>(PathMemory::Costs{costs, now});
    }
  } else {
    estimator_ = std::monostate{};
  }
}

void CodeChooser::observe(estimator::Fate fate, PathMemory& memory) {
  if (auto* costs = std::get_if<CostEstimator>(&estimator_)) {
    costs->observe(fate, *memory.repairs);
  } else if (auto* conservative = std::get_if<ConservativeEstimator>(&estimator_)) {
    conservative->observe(fate != estimator::Fate::kArrived);
  }
}

fec::Code CodeChooser::choose(const Protection& protection, const Cadence& cadence,
                              double max_overhead, double price, PathMemory& memory, Time now) {
  if (auto* costs = std::get_if<CostEstimator>(&estimator_)) {
    if (!costs->has_news() && chosen_.overhead() <= max_overhead) return chosen_;
    chosen_ = costs->choose(max_overhead, price);
    PathMemory::Costs& known = *memory.costs[delay()];
    if (now >= known.when + kSharingInterval && cadence.measured()) known = {*costs, now};
  } else if (auto* conservative = std::get_if<ConservativeEstimator>(&estimator_)) {
    conservative->set_period(packets_in(kPeriod, cadence));
    const fec::Code estimate = conservative->code();
    if (cadence.measured() && cadence.interval() <= protection.budget) {
      memory.worst_window = estimate;
      memory.worst_window_time = now;
    }
    const bool mds = protection.scheme == Scheme::kMds;
    chosen_ = weaken_to(mds ? estimator::mds_equivalent(estimate) : estimate, max_overhead, mds);
  } else if (protection.scheme == Scheme::kFixed) {
    chosen_ = clamp_to_delay({0, protection.burst, protection.random}, delay());
  }
  return chosen_;
}

}  // namespace fectun
