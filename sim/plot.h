// Draws runs over time as SVG: losses, repairs and the chosen code.
#pragma once

#include <string>

#include "sim/experiment.h"

namespace fectun::sim {

struct NamedResult {
  std::string_view scheme;
  Result result;
};

std::string plot_svg(std::span<const NamedResult> results);

}  // namespace fectun::sim
