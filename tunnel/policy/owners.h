// Finds the peer whose `networks` hold an address.
#pragma once

#include <vector>

#include "tunnel/base/address.h"

namespace fectun {

class Owners {
 public:
  using Entry = std::pair<Network, uint32_t>;

  // Only one peer's networks may lie within each other.
  explicit Owners(std::vector<Entry> entries = {});

  std::optional<uint32_t> find(const Address& address) const;

  bool operator==(const Owners&) const = default;

 private:
  std::vector<Entry> entries_;  // sorted, and disjoint
};

}  // namespace fectun
