#include <fmt/core.h>

#include <algorithm>

#include "sim/channel.h"
#include "tunnel/base/text.h"

namespace fectun::sim {
namespace {

constexpr size_t kMaxTraceSize = size_t{256} << 20;

bool is_slot(char byte) {
  return byte == 0 || byte == 1;
}

// Spreadsheets add separators and quotes, and may write 1 as 1.0.
std::string_view bare_value(std::string_view line) {
  line = trim(line.substr(0, line.find('#')));
  while (line.ends_with(',') || line.ends_with(';')) line = trim(line.substr(0, line.size() - 1));
  if (line.size() >= 2 && line.front() == '"' && line.back() == '"')
    line = trim(line.substr(1, line.size() - 2));
  const bool whole =
      line.size() > 2 && line[1] == '.' && line.find_first_not_of('0', 2) == std::string_view::npos;
  return whole ? line.substr(0, 1) : line;
}

Trace parse_lines(std::string_view text) {
  Trace trace;
  for (size_t number = 1; !text.empty(); ++number) {
    const size_t end = std::min(text.find('\n'), text.size());
    const std::string_view value = bare_value(text.substr(0, end));
    text.remove_prefix(std::min(end + 1, text.size()));
    if (value.empty()) continue;
    if (value != "0" && value != "1") {
      throw UserError(fmt::format(
          "line {} is {}, but each line must be 0 or 1 (or a comment that starts with #)", number,
          quote(value.substr(0, 40))));
    }
    trace.push_back(value == "1" ? 1 : 0);
  }
  return trace;
}

}  // namespace

Trace parse_trace(std::string_view content) {
  const size_t stray = std::ranges::find_if_not(content, is_slot) - content.begin();
  // Text in UTF-16 or UTF-32 has a character that is neither byte within its first four.
  if (stray < content.size() &&
      (stray >= 4 || content.substr(0, 4).find('\1') != std::string_view::npos)) {
    throw UserError(fmt::format("the byte at offset {} is {}, but each must be 0 or 1", stray,
                                static_cast<unsigned char>(content[stray])));
  }
  Trace trace = stray == content.size() ? Trace(content.begin(), content.end())
                                        : parse_lines(decode_text(content));
  if (trace.empty()) throw UserError("it is empty: it has no slots");
  return trace;
}

Trace read_trace(const std::string& path) {
  const std::string content = read_file(path, kMaxTraceSize, "the trace");
  try {
    return parse_trace(content);
  } catch (const UserError& error) {
    throw UserError(fmt::format("{} is not a trace: {}", printable(path), error.what()));
  }
}

}  // namespace fectun::sim
