#include "tunnel/linux/routed/capture.h"

namespace fectun {
namespace {

// Reassembly comes with connection tracking, which a host that forwards nothing is spared.
bool is_gateway() {
  return forwards_packets(true) || forwards_packets(false);
}

Captured difference(const Captured& all, const Captured& but) {
  Captured rest;
  std::ranges::set_difference(all.peers, but.peers, std::inserter(rest.peers, rest.peers.end()));
  std::ranges::set_difference(all.replies, but.replies,
                              std::inserter(rest.replies, rest.replies.end()));
  return rest;
}

}  // namespace

void Capture::apply_policy(const Policy& policy, Captured captured) {
  const bool gateway = is_gateway();
  nft::Batch batch = table_.batch();
  if (ruleset_) batch.delete_table();
  Ruleset ruleset(policy, tun_.index, gateway, batch);
  ruleset.add(captured, batch);
  if (!ruleset_) routing_.repair();
  table_.commit(batch);
  routing_.change_destinations(
      ruleset_ ? ruleset_->destinations(captured_) : std::vector<Network>{},
      ruleset.destinations(captured));
  ruleset_ = std::move(ruleset);
  captured_ = std::move(captured);
  gateway_ = gateway;
}

void Capture::update(const Policy& policy, const Captured& captured) {
  change(policy, difference(captured_, captured), difference(captured, captured_));
}

void Capture::change(const Policy& policy, const Captured& removed, const Captured& added) {
  for (const std::string& name : removed.peers) captured_.peers.erase(name);
  for (const auto& [reply, name] : removed.replies) captured_.replies.erase(reply);
  captured_.peers.insert(added.peers.begin(), added.peers.end());
  captured_.replies.insert(added.replies.begin(), added.replies.end());
  routing_.change_destinations(ruleset_->destinations(removed), ruleset_->destinations(added));
  nft::Batch batch = table_.batch();
  ruleset_->remove(removed, batch);
  ruleset_->add(added, batch);
  try {
    table_.commit(batch);
  } catch (const UserError&) {
    apply_policy(policy, captured_);
  }
}

bool Capture::repair(const Policy& policy) {
  if (is_gateway() != gateway_) apply_policy(policy, captured_);
  return routing_.repair();
}

std::vector<FlowKey> Capture::contested_replies() {
  // Once is not enough: as a peer comes up, its own last direct packets are still arriving.
  const std::map<FlowKey, uint64_t> before = std::exchange(contested_, {});
  std::vector<FlowKey> replies;
  if (captured_.replies.empty()) return replies;
  for (const nft::Family& family : nft::kFamilies)
    contested_.merge(table_.flows_in(std::string("contested") + family.suffix));
  for (const auto& [flow, packets] : contested_) {
    if (before.contains(flow)) replies.push_back(flow.reversed());
  }
  return replies;
}

}  // namespace fectun
