// Finds the peer whose `networks` hold an address.
#pragma once

#include <algorithm>
#include <vector>

#include "tunnel/base/address.h"

namespace fectun {

class Owners {
 public:
  using Entry = std::pair<Network, uint32_t>;

  // Only one peer's networks may lie within each other.
  explicit Owners(std::vector<Entry> entries = {}) : entries_(std::move(entries)) {
    std::ranges::sort(entries_, {}, [](const Entry& entry) {
      return std::pair(order_of(entry.first.address), entry.first.prefix);
    });
    const auto nested = std::ranges::unique(entries_, [](const Entry& outer, const Entry& inner) {
      return outer.first.contains(inner.first);
    });
    entries_.erase(nested.begin(), nested.end());
  }

  std::optional<uint32_t> find(const Address& address) const {
    const auto after =
        std::ranges::upper_bound(entries_, order_of(address), {},
                                 [](const Entry& entry) { return order_of(entry.first.address); });
    if (after == entries_.begin() || !std::prev(after)->first.contains(address))
      return std::nullopt;
    return std::prev(after)->second;
  }

  bool operator==(const Owners&) const = default;

 private:
  // By family first, since an IPv6 network may surround the IPv4-mapped range.
  static std::pair<bool, Address> order_of(const Address& address) {
    return std::pair(address.is_v4(), address);
  }

  std::vector<Entry> entries_;  // sorted, and disjoint
};

}  // namespace fectun
