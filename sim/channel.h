// Where a simulation's losses come from: a recording or a model.
#pragma once

#include <cstdint>
#include <random>
#include <string>
#include <vector>

#include "estimator/time.h"

namespace fectun::sim {

inline constexpr Duration kSlot = 10ms;
// Of a trace, a link file or a frames file.
inline constexpr size_t kMaxTraceSize = size_t{256} << 20;

// One entry for each slot, 1 for lost.
using Trace = std::vector<uint8_t>;

// A byte for each slot, or text with a 0 or 1 on each line. Throws UserError.
Trace parse_trace(std::string_view content);
Trace read_trace(const std::string& path);

// What a link did in each slot.
struct Recording {
  Trace lost;
  std::vector<Duration> delays{};  // one way; none if only the losses are known
  // Of a captured stream, whose slots are its packets' and so differ in length. As the capture
  // shows which overtook which, packets may then do so.
  std::vector<Duration> ends{};

  Duration length() const { return ends.empty() ? kSlot * std::ssize(lost) : ends.back(); }

  // Of the slots that were not lost; zero if there are none.
  Duration median_delay() const;
};

// Text with a delay in milliseconds, or x for lost, on each line. Throws UserError.
Recording parse_recording(std::string_view content);
Recording read_recording(const std::string& path);
// A trace, which has no delays, if every slot is 0 or 1. Throws UserError.
Recording parse_trace_or_recording(std::string_view content);

// In lower case, with short forms such as `iid` spelt out.
std::string full_channel_name(std::string_view name);

// The standard's distributions differ between libraries; this gives the same numbers everywhere.
class Dice {
 public:
  explicit Dice(uint64_t seed) : generator_(seed) {}
  double uniform() { return static_cast<double>(generator_() >> 11) * 0x1p-53; }
  bool chance(double probability) { return uniform() < probability; }

 private:
  std::mt19937_64 generator_;
};

struct ChannelOptions {
  std::string name;
  uint64_t seed = 1;
  Duration duration = 600s;
  double loss = 0.03;      // independent, gilbert-elliott
  double burst = 3;        // gilbert-elliott: the mean slots in the bad state
  double epsilon = 0.001;  // fritchman: loss in the good state
};

// Throws UserError for an unknown name.
Trace generate_trace(const ChannelOptions& options);

}  // namespace fectun::sim
