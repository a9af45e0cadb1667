// Sends calls through the testbed over a trace, and measures what arrives and what it costs.
#pragma once

#include "sim/schedule.h"
#include "sim/testbed.h"

namespace fectun::sim {

struct Link {
  Recording recording;
  bool metered = false;
  std::string name{};
};

struct Experiment {
  Protection protection;
  PathOptions path;  // of the first link; its reverse has no bottleneck
  size_t flows = 1;
  Duration interval = 10ms;
  size_t size = 300;
  uint64_t seed = 1;
  bool two_way = false;
  std::vector<MediaFrame> video{};    // if it has any, they stand for `interval` and `size`
  std::vector<MediaFrame> packets{};  // likewise, but each is sent whole
};

// A stretch of the run, for plotting.
struct Sample {
  Duration start{};
  uint64_t packets = 0;
  uint64_t lost_raw = 0;
  uint64_t lost = 0;
  fec::Code code;  // of the first flow, as the stretch ends
};

// The same stretch, on one link.
struct LinkSample {
  uint64_t bad = 0;  // packets that it would not have brought in time by itself
  double load = 0;   // its bytes, both ways, over the flows' bytes without fectun
};

struct LinkResult {
  std::string name;
  bool metered = false;
  double raw_loss = 0;
  double share = 0;
  uint64_t saved = 0;
  std::vector<LinkSample> timeline{};
};

// docs/sim.md defines the fractions.
struct Result {
  uint64_t frames = 0;
  uint64_t packets = 0;
  uint64_t corrupt = 0;
  uint64_t duplicates = 0;
  double raw_loss = 0;
  double loss = 0;
  double raw_frame_loss = 0;
  double frame_loss = 0;
  double floor = 0;
  double redundancy = 0;
  double overhead = 0;
  double copy_overhead = 0;
  double wire_overhead = 0;
  double feedback_overhead = 0;
  double low_fidelity = 0;
  double duplicated_loss = 0;
  double metered_share = 0;
  double reverse_loss = 0;
  Duration length{};
  Duration mean_delay{};  // that the first flow is given
  Duration longest_delay{};
  Duration final_delay{};
  std::vector<LinkResult> links;
  std::vector<Sample> timeline;
  Trace residual;  // for each frame of the first flow, 1 if it was lost
};

// `progress` is called now and then with the share that is done.
// The first link gives the run its length.
Result run(const Experiment& experiment, std::span<const Link> links,
           const std::function<void(double)>& progress = {});
Result run(const Experiment& experiment, const Trace& trace);

// Makes `whole` the result of itself followed by `part`, on the same links.
void append(Result& whole, const Result& part);

// The bits a second that the experiment's flows put on a clean path under the scheme `none`.
double unprotected_rate(Experiment experiment);

}  // namespace fectun::sim
