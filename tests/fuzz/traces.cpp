#include <algorithm>

#include "sim/channel.h"
#include "sim/schedule.h"
#include "tunnel/base/text.h"

namespace {

template <typename Parse, typename IsSound>
void try_as(std::string_view content, Parse parse, IsSound is_sound) {
  try {
    if (!is_sound(parse(content))) std::abort();
  } catch (const fectun::UserError& error) {
    if (!fectun::is_utf8(error.what())) std::abort();
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun::sim;
  const std::string_view content(reinterpret_cast<const char*>(data), size);
  try_as(content, parse_trace,
         [](const Trace& trace) { return !trace.empty() && std::ranges::max(trace) <= 1; });
  try_as(content, parse_recording, [](const Recording& link) {
    return link.lost.size() == link.delays.size() && link.median_delay().count() >= 0;
  });
  try_as(content, parse_trace_or_recording, [](const Recording& link) {
    return !link.lost.empty() && (link.delays.empty() || link.delays.size() == link.lost.size());
  });
  try_as(content, parse_video, [](const std::vector<MediaFrame>& video) {
    const Schedule schedule(video, Schedule::kLargestVideoPacket);
    return schedule.rounds_before(schedule.time(video.size())) == video.size() &&
           schedule.size_of(0) <= Schedule::kLargestVideoPacket;
  });
  return 0;
}
