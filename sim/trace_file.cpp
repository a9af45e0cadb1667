#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <cmath>
#include <optional>

#include "sim/channel.h"
#include "sim/schedule.h"
#include "tunnel/base/text.h"

namespace fectun::sim {
namespace {

constexpr Duration kLongestDelay = 1h;
constexpr Duration kLongestVideo = 1000h;
constexpr double kLargestFrame = 16 << 20;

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

// Calls visit(line number, value) for each line that is neither blank nor a comment.
template <typename Visit>
void for_each_value(std::string_view content, Visit visit) {
  if (content.find('\0') != std::string_view::npos)
    throw UserError("it has zero bytes, as UTF-16 has; save it as UTF-8");
  const std::string lines = with_unix_lines(content);
  std::string_view text = lines;
  for (size_t number = 1; !text.empty(); ++number) {
    const size_t end = std::min(text.find('\n'), text.size());
    const std::string_view value = bare_value(text.substr(0, end));
    text.remove_prefix(std::min(end + 1, text.size()));
    if (!value.empty()) visit(number, value);
  }
}

UserError fault_in(size_t line, std::string_view value, std::string_view cause) {
  return UserError{fmt::format("line {} is {}, but {}", line, quote(value.substr(0, 40)), cause)};
}

Trace parse_lines(std::string_view text) {
  Trace trace;
  for_each_value(text, [&](size_t number, std::string_view value) {
    if (value != "0" && value != "1")
      throw fault_in(number, value, "each line must be 0 or 1 (or a comment that starts with #)");
    trace.push_back(value == "1" ? 1 : 0);
  });
  return trace;
}

std::optional<double> parse_decimal(std::string_view value) {
  const std::string digits(value.substr(value.starts_with('+') ? 1 : 0));
  char* end = nullptr;
  const double number = std::strtod(digits.c_str(), &end);
  const bool plain = digits.find_first_not_of("0123456789.eE+-") == std::string::npos;
  return !digits.empty() && plain && *end == 0 ? std::optional(number) : std::nullopt;
}

Duration parse_delay(size_t line, std::string_view value) {
  const auto fault = [&](std::string_view cause) { return fault_in(line, value, cause); };
  const std::optional<double> milliseconds = parse_decimal(value);
  if (!milliseconds)
    throw fault("each line must be a delay in milliseconds, such as 23.5, or x for lost");
  if (*milliseconds < 0) throw fault("a delay cannot be negative; a lost slot is x");
  if (*milliseconds > to_milliseconds(kLongestDelay))
    throw fault("no delay is over an hour; give them in milliseconds");
  return from_milliseconds(*milliseconds);
}

MediaFrame parse_frame(size_t line, std::string_view value) {
  const auto fault = [&](std::string_view cause) { return fault_in(line, value, cause); };
  constexpr std::string_view kSeparators = " \t,;\"";
  std::vector<std::optional<double>> fields;
  for (size_t at = 0; (at = value.find_first_not_of(kSeparators, at)) != std::string_view::npos;) {
    const size_t end = std::min(value.find_first_of(kSeparators, at), value.size());
    fields.push_back(parse_decimal(value.substr(at, end - at)));
    at = end;
  }
  if (fields.size() != 2 || !fields[0] || !fields[1])
    throw fault("each line must be a time in milliseconds and a size in bytes, such as 33 4100");
  const double milliseconds = *fields[0];
  const double size = *fields[1];
  if (milliseconds < 0 || milliseconds > to_milliseconds(kLongestVideo))
    throw fault("a time counts from the video's start, and is at most 1,000 hours");
  if (size < 1 || size > kLargestFrame || size != std::floor(size))
    throw fault("a size is a whole number of bytes, from 1 to 16 MiB");
  return {from_milliseconds(milliseconds), static_cast<size_t>(size)};
}

template <typename Parse>
auto read_as(const std::string& path, std::string_view kind, Parse parse) {
  const std::string content = read_file(path, kMaxTraceSize, fmt::format("the {}", kind));
  try {
    return parse(content);
  } catch (const UserError& error) {
    throw UserError(fmt::format("{} is not a {}: {}", printable(path), kind, error.what()));
  }
}

}  // namespace

Trace parse_trace(std::string_view content) {
  const size_t stray = std::ranges::find_if_not(content, is_slot) - content.begin();
  // Text, in any encoding, has a character that is neither byte within its first four.
  if (stray < content.size() &&
      (stray >= 4 || content.substr(0, 4).find('\1') != std::string_view::npos)) {
    throw UserError(fmt::format("the byte at offset {} is {}, but each must be 0 or 1", stray,
                                static_cast<unsigned char>(content[stray])));
  }
  Trace trace =
      stray == content.size() ? Trace(content.begin(), content.end()) : parse_lines(content);
  if (trace.empty()) throw UserError("it is empty: it has no slots");
  return trace;
}

Trace read_trace(const std::string& path) {
  return read_as(path, "trace", parse_trace);
}

Duration Recording::median_delay() const {
  std::vector<Duration> arrived;
  for (size_t slot = 0; slot < delays.size(); ++slot) {
    if (lost[slot] == 0) arrived.push_back(delays[slot]);
  }
  if (arrived.empty()) return {};
  const auto middle = arrived.begin() + std::ssize(arrived) / 2;
  std::nth_element(arrived.begin(), middle, arrived.end());
  return *middle;
}

Recording parse_recording(std::string_view content) {
  if (!content.empty() && std::ranges::all_of(content, is_slot))
    throw UserError("it has a byte for each slot, and no delays; give it to --trace");
  Recording recording;
  for_each_value(content, [&](size_t number, std::string_view value) {
    const bool lost = value == "x" || value == "X";
    recording.delays.push_back(lost ? Duration{} : parse_delay(number, value));
    recording.lost.push_back(lost ? 1 : 0);
  });
  if (recording.lost.empty()) throw UserError("it is empty: it has no slots");
  return recording;
}

Recording read_recording(const std::string& path) {
  return read_as(path, "link file", parse_recording);
}

Recording parse_trace_or_recording(std::string_view content) {
  // Text in UTF-16 has zeros too, but not two at its start.
  if (std::ranges::all_of(content.substr(0, 2), is_slot)) return {parse_trace(content)};
  const auto is_binary = [](unsigned char byte) {
    return byte != 0 && byte < ' ' && std::isspace(byte) == 0;
  };
  if (std::ranges::any_of(content.substr(0, 256), is_binary))
    throw UserError("it is binary, but not pcap, pcapng, or a byte of 0 or 1 for each slot");
  bool is_trace = true;
  for_each_value(content, [&](size_t /*number*/, std::string_view value) {
    is_trace = is_trace && (value == "0" || value == "1");
  });
  return is_trace ? Recording{parse_trace(content)} : parse_recording(content);
}

std::vector<MediaFrame> parse_video(std::string_view content) {
  std::vector<MediaFrame> video;
  for_each_value(content, [&](size_t number, std::string_view value) {
    const MediaFrame frame = parse_frame(number, value);
    if (!video.empty() && frame.time < video.back().time)
      throw fault_in(number, value, "its time is before that of the frame above");
    video.push_back(frame);
  });
  if (video.empty()) throw UserError("it is empty: it has no frames");
  if (video.back().time == video.front().time)
    throw UserError("it needs frames at two times or more, to give a frame rate");
  return video;
}

std::vector<MediaFrame> read_video(const std::string& path) {
  return read_as(path, "frames file", parse_video);
}

}  // namespace fectun::sim
