#include "tunnel/policy/diagnostics.h"

#include <fmt/core.h>

#include <algorithm>

#include "tunnel/base/text.h"

namespace fectun {
namespace {

constexpr size_t kMaxListed = 200;

}  // namespace

void Diagnostics::error(Place place, std::string message) {
  if (++errors_ <= kMaxListed) entries_.push_back({place, "error: " + std::move(message)});
}

void Diagnostics::warn(Place place, std::string message) {
  if (++warnings_ <= kMaxListed) entries_.push_back({place, "warning: " + std::move(message)});
}

std::vector<std::string> Diagnostics::lines(const std::string& path) const {
  std::vector<Entry> sorted = entries_;
  std::ranges::stable_sort(sorted, {}, &Entry::place);
  std::vector<std::string> lines;
  lines.reserve(sorted.size() + 1);
  for (const auto& [place, message] : sorted) {
    lines.push_back(
        fmt::format("{}:{}:{}: {}", printable(path), place.line, place.column, message));
  }
  if (errors_ > kMaxListed)
    lines.push_back(fmt::format("{}: and {} more errors", printable(path), errors_ - kMaxListed));
  return lines;
}

}  // namespace fectun
