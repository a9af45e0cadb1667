// What is wrong with a policy, and where.
#pragma once

#include <string>
#include <vector>

namespace fectun {

// Counted from 1.
struct Place {
  int line = 1;
  int column = 1;

  auto operator<=>(const Place&) const = default;
};

class Diagnostics {
 public:
  void error(Place place, std::string message);
  void warn(Place place, std::string message);

  bool failed() const { return errors_ > 0; }
  size_t errors() const { return errors_; }

  // As "file:line:column: error: message", in the order of the file.
  std::vector<std::string> lines(const std::string& path) const;

 private:
  struct Entry {
    Place place;
    std::string message;
  };

  std::vector<Entry> entries_;
  size_t errors_ = 0;
  size_t warnings_ = 0;
};

}  // namespace fectun
