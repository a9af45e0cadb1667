#include "tunnel/daemon/usage.h"

#include <nlohmann/json.hpp>

#include "tunnel/base/text.h"
#include "tunnel/daemon/state_number.h"

namespace fectun {
namespace {

constexpr int kUsageFileFormat = 1;

}  // namespace

std::chrono::sys_days start_of_month(std::chrono::sys_days today, unsigned month_starts) {
  using namespace std::chrono;
  const auto start_in = [=](year_month month) {
    return sys_days(month / std::min(day(month_starts), (month / last).day()));
  };
  const year_month_day date(today);
  const year_month month = date.year() / date.month();
  return start_in(month) <= today ? start_in(month) : start_in(month - months(1));
}

std::string format_usage_file(const Usage& usage) {
  using nlohmann::json;
  if (usage.empty()) return "";
  json file{{"format", kUsageFileFormat}, {"links", json::object()}};
  for (const auto& [device, link] : usage)
    file["links"][device] = {{"day", link.day.time_since_epoch().count()}, {"bytes", link.bytes}};
  return file.dump(-1, ' ', false, json::error_handler_t::replace) + '\n';
}

Usage parse_usage_file(const std::string& text) {
  using namespace std::chrono;
  const nlohmann::json file = nlohmann::json::parse(text);
  if (file.at("format") != kUsageFileFormat)
    throw UserError("it is in the format of a later release");
  Usage usage;
  for (const auto& [device, link] : file.at("links").items())
    usage[device] = {sys_days(days(state_number<uint32_t>(link, "day"))),
                     state_number<uint64_t>(link, "bytes")};
  return usage;
}

}  // namespace fectun
