// Sends calls through the testbed over a trace, and measures what arrives and what it costs.
#pragma once

#include "sim/testbed.h"

namespace fectun::sim {

struct Experiment {
  Protection protection;
  PathOptions path;  // the reverse direction has the same delay and jitter, and no bottleneck
  size_t flows = 1;
  Duration interval = 10ms;
  size_t size = 300;
  uint64_t seed = 1;
};

// A stretch of the run, for plotting.
struct Sample {
  Duration start{};
  uint64_t frames = 0;
  uint64_t lost_raw = 0;
  uint64_t lost = 0;
  fec::Code code;  // of the first flow, as the stretch ends
};

// docs/sim.md defines the fractions.
struct Result {
  uint64_t frames = 0;
  uint64_t corrupt = 0;
  uint64_t duplicates = 0;
  double raw_loss = 0;
  double loss = 0;
  double floor = 0;
  double redundancy = 0;
  double overhead = 0;
  double wire_overhead = 0;
  double feedback_overhead = 0;
  double low_fidelity = 0;
  std::vector<Sample> timeline;
  Trace residual;  // for each frame of the first flow, 1 if it was lost
};

// `progress` is called now and then with the share that is done.
Result run(const Experiment& experiment, const Trace& trace,
           const std::function<void(double)>& progress = {});

// The bits a second that the experiment's flows put on a clean path under the scheme `none`.
double unprotected_rate(Experiment experiment);

}  // namespace fectun::sim
