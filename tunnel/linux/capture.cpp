#include "tunnel/linux/capture.h"

namespace fectun {
namespace {

// Reassembly comes with connection tracking, which a host that forwards nothing is spared.
bool is_gateway() {
  return forwards_packets(true) || forwards_packets(false);
}

}  // namespace

void Capture::apply_policy(const Policy& policy, const Captured& captured) {
  const bool gateway = is_gateway();
  Ruleset ruleset(policy, gateway);
  std::set<Ruleset::Element> elements = ruleset.elements(captured);
  std::string commands = ruleset_ ? fmt::format("delete table inet {}\n", ruleset_->table()) : "";
  commands += ruleset.definition();
  commands += fmt::format("add element inet {} lease {{ 17 timeout {}ms }}\n", ruleset.table(),
                          kLease / 1ms);
  for (const Ruleset::Element& element : elements) commands += ruleset.add(element);
  if (!ruleset_) routing_.repair();
  nftables_.run(commands);
  ruleset_ = std::move(ruleset);
  elements_ = std::move(elements);
  gateway_ = gateway;
  route(policy, captured);
}

void Capture::update(const Policy& policy, const Captured& captured) {
  std::set<Ruleset::Element> elements = ruleset_->elements(captured);
  std::string commands;
  for (const Ruleset::Element& element : elements_) {
    if (!elements.contains(element)) commands += ruleset_->remove(element);
  }
  for (const Ruleset::Element& element : elements) {
    if (!elements_.contains(element)) commands += ruleset_->add(element);
  }
  route(policy, captured);
  if (commands.empty()) return;
  try {
    nftables_.run(commands);
    elements_ = std::move(elements);
  } catch (const UserError&) {
    apply_policy(policy, captured);
  }
}

bool Capture::repair(const Policy& policy, const Captured& captured) {
  if (is_gateway() != gateway_) apply_policy(policy, captured);
  return routing_.repair();
}

void Capture::route(const Policy& policy, const Captured& captured) {
  std::set<Network> destinations;
  for (const PeerPolicy& peer : policy.peers) {
    if (captured.peers.contains(peer.name))
      destinations.insert(peer.networks.begin(), peer.networks.end());
  }
  for (const auto& [name, reply] : captured.replies)
    destinations.insert(Network::host(reply.destination.address));
  routing_.set_destinations(destinations);
  has_replies_ = !captured.replies.empty();
}

std::vector<FlowKey> Capture::contested_replies() {
  // Once is not enough: as a peer comes up, its own last direct packets are still arriving.
  const std::map<FlowKey, uint64_t> before = std::exchange(contested_, {});
  std::vector<FlowKey> replies;
  if (!has_replies_) return replies;
  for (const NftFamily& family : kNftFamilies) {
    contested_.merge(
        nftables_.list_flows(ruleset_->table(), std::string("contested") + family.suffix));
  }
  for (const auto& [flow, packets] : contested_) {
    if (before.contains(flow)) replies.push_back(flow.reversed());
  }
  return replies;
}

}  // namespace fectun
