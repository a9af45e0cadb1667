// The one measure of whether a path works. Path::health() gives it.
#pragma once

#include <cstdint>

namespace fectun {

// From worst to best, so that two can be compared.
enum class PathHealth : uint8_t {
  kDown,      // It has never answered, has been given up, or its link is unusable.
  kSilent,    // An ack is overdue. It may be in an outage, and is not yet given up.
  kDegraded,  // Acks come, but far later than usual, or they report heavy loss.
  kGood,
};

}  // namespace fectun
