#include "tunnel/policy/owners.h"

#include <algorithm>

namespace fectun {
namespace {

// By family first, since an IPv6 network may surround the IPv4-mapped range.
auto order_of(const Address& address) {
  return std::pair(address.is_v4(), address);
}

}  // namespace

Owners::Owners(std::vector<Entry> entries) : entries_(std::move(entries)) {
  std::ranges::sort(entries_, {}, [](const Entry& entry) {
    return std::pair(order_of(entry.first.address), entry.first.prefix);
  });
  const auto nested = std::ranges::unique(entries_, [](const Entry& outer, const Entry& inner) {
    return outer.first.contains(inner.first);
  });
  entries_.erase(nested.begin(), nested.end());
}

std::optional<uint32_t> Owners::find(const Address& address) const {
  const auto after =
      std::ranges::upper_bound(entries_, order_of(address), {},
                               [](const Entry& entry) { return order_of(entry.first.address); });
  if (after == entries_.begin() || !std::prev(after)->first.contains(address)) return std::nullopt;
  return std::prev(after)->second;
}

}  // namespace fectun
