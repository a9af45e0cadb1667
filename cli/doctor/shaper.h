// The classes into which a device's queue sorts what leaves by it.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>

namespace fectun {

struct ShaperClass {
  uint64_t packets = 0;
  uint64_t trouble = 0;  // packets dropped so far, and those that wait now
};
// The leaves, by handle.
using ShaperClasses = std::map<uint32_t, ShaperClass>;
ShaperClasses read_shaper_classes(const std::string& device);

// The class that carried at least `packets` between the two readings with no trouble, while another
// had some.
std::optional<uint32_t> find_favoured_class(const ShaperClasses& before, const ShaperClasses& after,
                                            uint64_t packets);

}  // namespace fectun
