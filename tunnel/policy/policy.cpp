#include "tunnel/policy/policy.h"

#include <fmt/core.h>

namespace fectun {
namespace {

template <typename List, typename Test>
bool empty_or_any(const List& list, Test test) {
  return list.empty() || std::ranges::any_of(list, test);
}

// `addresses` are those that its networks may hold.
bool has_traffic(const Rule& rule, const FlowKey& key, std::initializer_list<Address> addresses,
                 uint8_t tos) {
  const auto has_port = [&](PortRange range) {
    return range.contains(key.source.port) || range.contains(key.destination.port);
  };
  const auto has_address = [&](const Network& network) {
    return std::ranges::any_of(addresses,
                               [&](const Address& each) { return network.contains(each); });
  };
  return empty_or_any(rule.ports, has_port) && empty_or_any(rule.networks, has_address) &&
         empty_or_any(rule.dscp, [&](uint8_t value) { return value == tos >> 2; });
}

}  // namespace

// A peer may send any number.
std::string_view name_of(Scheme scheme) {
  const auto index = static_cast<size_t>(scheme);
  return index < kSchemeNames.size() ? kSchemeNames[index] : "unknown";
}

std::string_view name_of(Delivery delivery) {
  const auto index = static_cast<size_t>(delivery);
  return index < kDeliveryNames.size() ? kDeliveryNames[index] : "unknown";
}

std::string_view name_of(WhenDown when_down) {
  return kWhenDownNames[static_cast<size_t>(when_down)];
}

std::string_view name_of(IoBackend backend) {
  return kIoBackendNames[static_cast<size_t>(backend)];
}

std::string PortRange::text() const {
  return first == last ? fmt::format("{}", first) : fmt::format("{}-{}", first, last);
}

bool Rule::applies_to(std::string_view peer) const {
  return via.empty() && empty_or_any(peers, [&](const std::string& each) { return each == peer; });
}

bool Rule::matches(std::string_view peer, const FlowKey& key, uint8_t tos) const {
  return applies_to(peer) &&
         has_traffic(*this, key, {key.source.address, key.destination.address}, tos);
}

std::string HostPort::text() const {
  return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port)
                                             : fmt::format("[{}]:{}", host, port);
}

bool PeerPolicy::owns(const Address& address) const {
  return std::ranges::any_of(networks, [&](const Network& each) { return each.contains(address); });
}

bool PeerPolicy::has_key(const PublicKey& key) const {
  return std::ranges::find(public_keys, key) != public_keys.end();
}

const Rule* Policy::protecting_rule(std::string_view peer, const FlowKey& key,
                                    const FlowKey& inside, uint8_t tos) const {
  const Rule* rule = matching_rule(peer, key, inside, tos);
  return rule != nullptr && !rule->exclude ? rule : nullptr;
}

const Rule* Policy::matching_rule(std::string_view peer, const FlowKey& key, const FlowKey& inside,
                                  uint8_t tos) const {
  for (const Rule& rule : rules) {
    if (rule.matches(peer, key, tos) || (inside != key && rule.matches(peer, inside, tos)))
      return &rule;
  }
  return nullptr;
}

const Rule* Policy::relaying_rule(const FlowKey& key, const FlowKey& inside, uint8_t tos,
                                  bool is_meeting) const {
  for (const Rule& rule : rules) {
    const bool applies = !rule.via.empty() || (rule.exclude && rule.peers.empty());
    if (!applies || (rule.traffic == Traffic::kMeetings && !is_meeting)) continue;
    for (const FlowKey& view : {key, inside}) {
      const Address& remote = view.destination.address;
      if (has_traffic(rule, view, {remote, rule.names_provider() ? remote : view.source.address},
                      tos))
        return &rule;
    }
  }
  return nullptr;
}

bool Policy::uses_relays() const {
  return std::ranges::any_of(rules, [](const Rule& rule) { return !rule.via.empty(); });
}

bool RelayPolicy::serves(std::string_view peer) const {
  return empty_or_any(peers, [&](const std::string& each) { return each == peer; });
}

}  // namespace fectun
