// What is wrong with a policy, and where.
#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <string>
#include <vector>

#include "tunnel/base/text.h"

namespace fectun {

// Counted from 1.
struct Place {
  int line = 1;
  int column = 1;

  auto operator<=>(const Place&) const = default;
};

class Diagnostics {
 public:
  void error(Place place, std::string message) {
    if (++errors_ <= kMaxListed) entries_.push_back({place, "error: " + std::move(message)});
  }

  void warn(Place place, std::string message) {
    if (++warnings_ <= kMaxListed) entries_.push_back({place, "warning: " + std::move(message)});
  }

  bool failed() const { return errors_ > 0; }
  size_t errors() const { return errors_; }

  // As "file:line:column: error: message", in the order of the file.
  std::vector<std::string> lines(const std::string& path) const {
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

 private:
  static constexpr size_t kMaxListed = 200;

  struct Entry {
    Place place;
    std::string message;
  };

  std::vector<Entry> entries_;
  size_t errors_ = 0;
  size_t warnings_ = 0;
};

}  // namespace fectun
