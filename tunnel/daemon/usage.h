// What each link has used of its month, and the file that holds it. docs/links.md gives its format.
#pragma once

#include <chrono>
#include <map>
#include <string>

namespace fectun {

struct LinkUsage {
  std::chrono::sys_days day;  // of the latest count, by the host's own calendar
  uint64_t bytes = 0;

  bool operator==(const LinkUsage&) const = default;
};

using Usage = std::map<std::string, LinkUsage>;  // by device

// The first day of the month that holds `today`. In a shorter month it starts on the last day.
std::chrono::sys_days start_of_month(std::chrono::sys_days today, unsigned month_starts);

std::string format_usage_file(const Usage& usage);
// Throws std::exception.
Usage parse_usage_file(const std::string& text);

}  // namespace fectun
