#include "tunnel/policy/shadowing.h"

namespace fectun {
namespace {

// Whether list `wide` matches all that list `narrow` does. An empty list matches anything.
template <typename Item, typename Covers>
bool includes(const std::vector<Item>& wide, const std::vector<Item>& narrow, Covers covers) {
  if (wide.empty() || narrow.empty()) return wide.empty();
  return std::ranges::all_of(narrow, [&](const Item& inner) {
    return std::ranges::any_of(wide, [&](const Item& outer) { return covers(outer, inner); });
  });
}

int64_t size_of(const Rule& rule) {
  return 1 + std::ssize(rule.ports) + std::ssize(rule.peers) + std::ssize(rule.networks) +
         std::ssize(rule.dscp);
}

}  // namespace

std::vector<PortRange> merge_ranges(std::vector<PortRange> ranges) {
  std::ranges::sort(ranges);
  std::vector<PortRange> merged;
  for (const PortRange& range : ranges) {
    if (merged.empty() || range.first > merged.back().last + 1) merged.push_back(range);
    merged.back().last = std::max(merged.back().last, range.last);
  }
  return merged;
}

std::vector<Network> outermost_networks(std::vector<Network> networks) {
  std::ranges::sort(networks, {},
                    [](const Network& each) { return std::pair(each.address.is_v4(), each); });
  std::vector<Network> outermost;
  for (const Network& network : networks) {
    if (outermost.empty() || !outermost.back().contains(network)) outermost.push_back(network);
  }
  return outermost;
}

const Rule* ShadowFinder::find_shadow(std::span<const Rule> earlier, const Rule& rule) {
  const std::vector<PortRange> all_ports{{1, 65535}};
  const auto contains_network = [](const Network& outer, const Network& inner) {
    return outer.contains(inner);
  };
  const auto contains_range = [](PortRange outer, PortRange inner) {
    return outer.contains(inner.first) && outer.contains(inner.last);
  };
  std::vector<PortRange> taken;
  for (const Rule& other : earlier) {
    steps_left_ -= (size_of(other) + std::ssize(taken)) * size_of(rule);
    if (steps_left_ < 0) break;
    // A rule with `via` and one without never name the same flow.
    if (other.via.empty() != rule.via.empty() || other.traffic > rule.traffic ||
        (other.names_provider() && !rule.names_provider()) ||
        !includes(other.peers, rule.peers, std::equal_to{}) ||
        !includes(other.dscp, rule.dscp, std::equal_to{}) ||
        !includes(other.networks, rule.networks, contains_network)) {
      continue;
    }
    const std::vector<PortRange>& ports = other.ports.empty() ? all_ports : other.ports;
    taken.insert(taken.end(), ports.begin(), ports.end());
    taken = merge_ranges(taken);
    if (includes(taken, rule.ports.empty() ? all_ports : rule.ports, contains_range)) return &other;
  }
  return nullptr;
}

}  // namespace fectun
