#include "tunnel/policy/guard.h"

#include <algorithm>
#include <utility>

#include "tunnel/policy/shadowing.h"

namespace fectun {
namespace {

void subtract(std::vector<Network>& networks, const Network& hole) {
  for (Network network : std::exchange(networks, {})) {
    if (!network.overlaps(hole)) networks.push_back(network);
    // Each step keeps the half that the hole is not in.
    while (network.contains(hole) && network != hole) {
      Network other = network = Network{hole.address, network.prefix + 1}.masked();
      const int bit = 128 - other.address.bits() + other.prefix - 1;
      other.address.octets[bit / 8] ^= 0x80 >> bit % 8;
      networks.push_back(other);
    }
  }
}

// Whether a LAN that overlaps a peer's network is this host's alone. `dropping` is null for a peer
// whose calls are not dropped.
bool is_spared(const Lan& lan, const Network& network, bool direct,
               const GuardMemory::Peer* dropping) {
  // With a direct path, such a route may as well lead to the peer.
  if (!lan.is_attached) return !direct && network.contains(lan.network) && network != lan.network;
  if (dropping == nullptr) return true;
  if (dropping->addresses.empty()) return network.contains(lan.network);
  return std::ranges::none_of(dropping->addresses,
                              [&](const Address& each) { return lan.network.contains(each); });
}

}  // namespace

void Guard::set_policy(Policy policy) {
  policy_ = std::move(policy);
  const auto old = std::exchange(memory_.peers, {});
  std::map<PublicKey, const GuardMemory::Peer*> by_key;
  for (const auto& [name, known] : old) by_key[known.key] = &known;
  for (const PeerPolicy& peer : policy_.peers) {
    GuardMemory::Peer known = old.contains(peer.name) ? old.at(peer.name) : GuardMemory::Peer{};
    for (const PublicKey& key : peer.public_keys) {
      if (by_key.contains(key)) known = *by_key[key];
    }
    known.key = peer.public_keys.front();
    for (const HostPort& endpoint : peer.endpoints) {
      if (const std::optional<Address> address = Address::parse(endpoint.host))
        known.addresses.insert(*address);
    }
    if (peer.when_down == WhenDown::kDrop || known.asks_drop) memory_.peers[peer.name] = known;
  }
}

void Guard::learn(const GuardNews& news, Time now) {
  const auto peer = std::ranges::find(policy_.peers, news.peer, &PeerPolicy::name);
  if (peer == policy_.peers.end()) return;
  GuardMemory::Peer& known = memory_.peers[news.peer];
  known.key = peer->public_keys.front();
  known.asks_drop = news.asks_drop.value_or(known.asks_drop);
  if (news.has_no_others) known.addresses.clear();
  known.addresses.insert(news.addresses.begin(), news.addresses.end());
  if (news.flow) known.flows[*news.flow] = now;
  if (news.flow && news.is_unnamed) known.flows.erase(*news.flow);
  if (peer->when_down != WhenDown::kDrop && !known.asks_drop) memory_.peers.erase(news.peer);
}

void Guard::forget_flows(const std::set<FlowKey>& in_use, Time now) {
  for (auto& [name, known] : memory_.peers) {
    for (auto& [flow, proven] : known.flows) proven = in_use.contains(flow) ? now : proven;
    std::erase_if(known.flows,
                  [&](const auto& flow) { return now > flow.second + GuardMemory::kFlowTerm; });
  }
}

bool Guard::is_empty() const {
  return memory_.peers.empty() && std::ranges::all_of(policy_.peers, &PeerPolicy::direct);
}

std::vector<Network> Guard::networks_of(const PeerPolicy& peer) const {
  const auto known = memory_.peers.find(peer.name);
  const GuardMemory::Peer* dropping = known != memory_.peers.end() ? &known->second : nullptr;
  std::vector<Network> guarded;
  if (dropping == nullptr && peer.direct) return guarded;
  for (const Network& network : peer.networks) {
    std::vector<Network> parts{network};
    for (const Lan& lan : memory_.lans) {
      if (is_spared(lan, network, peer.direct, dropping)) subtract(parts, lan.network);
    }
    std::ranges::copy(parts, std::back_inserter(guarded));
  }
  // Multicast and broadcast reach no peer.
  subtract(guarded, {*Address::parse("224.0.0.0"), 3});
  subtract(guarded, {*Address::parse("ff00::"), 8});
  // A peer that only asks gets no more than its networks: others may share its outer address.
  if (dropping != nullptr && peer.when_down == WhenDown::kDrop)
    std::ranges::transform(dropping->addresses, std::back_inserter(guarded), Network::host);
  return outermost_networks(std::move(guarded));
}

std::set<FlowKey> Guard::flows() const {
  std::set<FlowKey> flows;
  for (const auto& [name, known] : memory_.peers) {
    for (const auto& [flow, proven] : known.flows) flows.insert(flow);
  }
  return flows;
}

bool Guard::covers(const FlowKey& key, const FlowKey& inside, uint8_t tos) const {
  const auto has_it = [&](const Network& each) { return each.contains(key.destination.address); };
  return std::ranges::any_of(policy_.peers, [&](const PeerPolicy& peer) {
    return policy_.protecting_rule(peer.name, key, inside, tos) != nullptr &&
           std::ranges::any_of(networks_of(peer), has_it);
  });
}

}  // namespace fectun
