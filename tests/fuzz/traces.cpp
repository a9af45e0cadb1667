#include <algorithm>

#include "sim/channel.h"
#include "tunnel/base/text.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  try {
    const fectun::sim::Trace trace =
        fectun::sim::parse_trace({reinterpret_cast<const char*>(data), size});
    if (trace.empty() || std::ranges::max(trace) > 1) std::abort();
  } catch (const fectun::UserError& error) {
    if (fectun::find_invalid_utf8(error.what())) std::abort();
  }
  try {
    const fectun::sim::Recording link =
        fectun::sim::parse_recording({reinterpret_cast<const char*>(data), size});
    if (link.lost.size() != link.delays.size() || link.median_delay().count() < 0) std::abort();
  } catch (const fectun::UserError& error) {
    if (fectun::find_invalid_utf8(error.what())) std::abort();
  }
  return 0;
}
