// `fectun sim --pcap`.
#pragma once

#include "cli/commands.h"

namespace fectun::cli {

// The captured stream becomes the experiment's flow, and the first link's recording.
int simulate_captured(const SimArguments& arguments, const sim::Experiment& experiment,
                      const std::vector<sim::Link>& links);

}  // namespace fectun::cli
