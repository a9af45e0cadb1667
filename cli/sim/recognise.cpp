// `fectun sim FILE`: tells a capture, a link file and a loss trace apart.
#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/sim/input_file.h"

namespace fectun::cli {
namespace {

sim::Recording read_slots(const InputFile& file) {
  const std::string content = file.read_all();
  try {
    if (const std::string fault = file.compression_fault(); !fault.empty()) throw UserError(fault);
    return sim::parse_trace_or_recording(content);
  } catch (const UserError& error) {
    throw UserError(fmt::format("{} is not a capture, a link file or a loss trace: {}", file.name(),
                                error.what()));
  }
}

}  // namespace

void recognise_file(SimArguments& arguments) {
  if (arguments.file.empty()) throw UserError("the file's name is empty");
  const auto file = std::make_shared<const InputFile>(arguments.file, false);
  if (file->looks_like_capture()) {
    arguments.pcap = arguments.file;
    arguments.capture = file;
    return;
  }
  arguments.recording = read_slots(*file);
  const bool is_trace = arguments.recording->delays.empty();
  if (is_trace) {
    arguments.trace = arguments.file;
  } else {
    arguments.links.emplace(arguments.links.begin(), arguments.file, false);
  }
  // One slip in a trace would make it a link file.
  fmt::print(stderr, "fectun: note: {} is read as {}\n", file->name(),
             is_trace ? "a loss trace, in which 1 is lost" : "a link file, with delays in ms");
}

}  // namespace fectun::cli
