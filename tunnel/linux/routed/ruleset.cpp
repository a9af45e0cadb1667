#include "tunnel/linux/routed/ruleset.h"

#include <fmt/core.h>

#include "tunnel/linux/liveness_rules.h"
#include "tunnel/linux/routed/marks.h"
#include "tunnel/policy/shadowing.h"

namespace fectun {
namespace {

using Matches = std::vector<nft::Rule>;
using nft::big_endian;
using nft::kLoopback;
using nft::native;

// After the host's firewall and DNAT, so that they see each packet as they would without fectun.
// Marking after the first route lookup also leaves its source address as it was.
constexpr int kLate = 300;

// Each of `matches`, narrowed by each of the tests that `add_tests` lists for it.
template <typename AddTests>
Matches narrowed(const Matches& matches, AddTests add_tests) {
  Matches result;
  for (const nft::Rule& match : matches)
    add_tests([&]() -> nft::Rule& { return result.emplace_back(match); });
  return result;
}

Matches match_addresses(const Rule& rule, const nft::Family& family, const std::string& set,
                        nft::Batch& batch) {
  if (rule.networks.empty()) return {nft::Rule().of(family)};
  std::vector<nft::Element> ranges;
  for (const Network& network : outermost_networks(rule.networks)) {
    if (network.address.is_v4() == family.v4) nft::append_range(ranges, network);
  }
  if (ranges.empty()) return {};
  batch.add_set(set, {family.source}, {.ranges = true});
  batch.add_elements(set, ranges);
  return {nft::Rule().of(family).in({family.source}, set),
          nft::Rule().of(family).in({family.destination}, set)};
}

Matches match_dscp(const Matches& matches, const Rule& rule, const nft::Family& family) {
  if (rule.dscp.empty()) return matches;
  const int shift = family.v4 ? 2 : 6;
  return narrowed(matches, [&](auto another) {
    for (const uint8_t dscp : std::set(rule.dscp.begin(), rule.dscp.end())) {
      another().masked_is({nft::Field::kNetwork, 0, 2}, big_endian(0x3f << shift, 2),
                          big_endian(dscp << shift, 2));
    }
  });
}

Matches match_ports(const Matches& matches, const Rule& rule, const std::string& set,
                    nft::Batch& batch) {
  const std::vector<PortRange> ports = merge_ranges(rule.ports);
  if (ports.empty()) return matches;
  if (ports.size() > 1) {
    std::vector<nft::Element> ranges;
    for (const PortRange range : ports)
      nft::append_range(ranges, big_endian(range.first, 2), big_endian(range.last, 2));
    batch.add_set(set, {nft::kSourcePort}, {.ranges = true});
    batch.add_elements(set, ranges);
  }
  return narrowed(matches, [&](auto another) {
    for (const nft::Field& port : {nft::kSourcePort, nft::kDestinationPort}) {
      if (ports.size() > 1) {
        another().udp().in({port}, set);
      } else {
        another().udp().between(port, big_endian(ports[0].first, 2), big_endian(ports[0].last, 2));
      }
    }
  });
}

// Alternatives, of which a packet must match one.
Matches define_matches(const Rule& rule, size_t index, nft::Batch& batch) {
  Matches matches;
  if (rule.networks.empty() && rule.dscp.empty()) {
    matches.emplace_back();
  } else {
    for (const nft::Family& family : nft::kFamilies) {
      const std::string set = fmt::format("networks{}_{}", family.suffix, index);
      std::ranges::move(match_dscp(match_addresses(rule, family, set, batch), rule, family),
                        std::back_inserter(matches));
    }
  }
  return match_ports(matches, rule, fmt::format("ports_{}", index), batch);
}

void define_taking(nft::Batch& batch) {
  batch.add_chain("take_leased");
  batch.add_rule("take_leased",
                 kInetLease.if_held().add_bits(nft::kPacketMark, native(kCaptureMark)));
  batch.add_rule("take_leased", nft::Rule().accept());
  batch.add_chain("take_guarded");
  batch.add_rule(
      "take_guarded",
      nft::Rule().add_bits(nft::kPacketMark, native(kCaptureMark | kGuardMark)).accept());
}

void define_diverting(const Policy& policy, unsigned tun, nft::Batch& batch) {
  const auto add = [&](const nft::Rule& rule) { batch.add_rule("divert", rule); };
  const auto& [v4, v6] = nft::kFamilies;
  batch.add_chain("divert");
  for (const nft::Field& port : {nft::kSourcePort, nft::kDestinationPort})
    add(nft::Rule().udp().is(port, big_endian(policy.listen_port, 2)).accept());
  add(nft::Rule().has_any(nft::kPacketMark, native(kBypassMark)).accept());
  const nft::Field v4_prefix{nft::Field::kNetwork, v4.destination.at, 1};
  const nft::Field v6_prefix{nft::Field::kNetwork, v6.destination.at, 2};
  add(nft::Rule().of(v4).between(v4_prefix, {224}, {255}).accept());
  add(nft::Rule().of(v6).masked_is(v6_prefix, {0xff, 0xc0}, {0xfe, 0x80}).accept());
  add(nft::Rule().of(v6).masked_is(v6_prefix, {0xff, 0}, {0xff, 0}).accept());

  const bool maps = std::ranges::any_of(policy.peers, &PeerPolicy::behind_nat);
  for (const nft::Family& family : nft::kFamilies) {
    const nft::Key flow = family.flow();
    batch.add_set(family.named("peers"), {family.destination}, {.ranges = true, .to_chains = true});
    batch.add_set(family.named("replies"), flow, {.to_chains = true});
    batch.add_set(family.named("mapped"), flow);
    batch.add_set(family.named("contested"), flow, {.size = 4096, .timeout = 400ms});
    if (maps) {
      // A direct packet that looks like a mapped flow comes from another host behind that NAT.
      add(nft::Rule()
              .of(family)
              .udp()
              .in(flow, family.named("mapped"))
              .is_not(nft::kInputDevice, native(tun))
              .remember(flow, family.named("contested")));
      add(nft::Rule().of(family).udp().go_by(flow, family.named("replies")));
    }
    add(nft::Rule().of(family).go_by({family.destination}, family.named("peers")));
  }
}

void define_hooks(unsigned tun, bool gateway, nft::Batch& batch) {
  batch.add_chain("output", {{NF_INET_LOCAL_OUT, kLate, "", "route"}});
  batch.add_rule("output",
                 nft::Rule().udp().is_not(nft::kOutputDevice, native(kLoopback)).go_to("divert"));

  batch.add_chain("prerouting", {{NF_INET_PRE_ROUTING, kLate}});
  // The mere presence of a `ct` match turns reassembly on. Only on a gateway can what one peer sent
  // be bound for another.
  batch.add_rule("prerouting",
                 gateway ? nft::Rule()
                               .is(nft::kInputDevice, native(kLoopback))
                               .has_any({nft::Field::kConntrack, NFT_CT_STATE, 4}, native(1))
                         : nft::Rule().is(nft::kInputDevice, native(tun)).accept());
  batch.add_rule("prerouting",
                 nft::Rule().udp().is_not(nft::kInputDevice, native(kLoopback)).go_to("divert"));
}

// Should the routes be flushed, what must not leave in the clear still does not.
void define_guard(unsigned tun, nft::Batch& batch) {
  batch.add_chain("guard", {{NF_INET_POST_ROUTING, kLate}});
  batch.add_rule("guard", nft::Rule()
                              .has_any(nft::kPacketMark, native(kGuardMark))
                              .is_not(nft::kOutputDevice, native(kLoopback))
                              .is_not(nft::kOutputDevice, native(tun))
                              .drop());
}

}  // namespace

Ruleset::Ruleset(const Roster& roster, unsigned tun, bool gateway, nft::Batch& batch) {
  const Policy& policy = roster.policy();
  batch.add_table();
  define_inet_lease(tun, kHeartbeatPriority - 1, batch);
  define_taking(batch);
  define_peer_chains(roster, batch);
  define_diverting(policy, tun, batch);
  define_hooks(tun, gateway, batch);
  if (std::ranges::count(policy.peers, WhenDown::kDrop, &PeerPolicy::when_down) > 0)
    define_guard(tun, batch);
}

// Peers to which the same rules apply share a chain.
void Ruleset::define_peer_chains(const Roster& roster, nft::Batch& batch) {
  const Policy& policy = roster.policy();
  std::vector<Matches> matches;
  matches.reserve(policy.rules.size());
  for (const Rule& rule : policy.rules)
    matches.push_back(define_matches(rule, matches.size(), batch));

  std::map<std::pair<WhenDown, std::vector<size_t>>, std::string> chains;
  for (uint32_t id = 0; id < roster.id_limit(); ++id) {
    if (roster.peer(id) == nullptr) continue;
    const PeerPolicy& peer = *roster.peer(id);
    std::vector<size_t> rules;
    for (size_t index = 0; index < policy.rules.size(); ++index) {
      if (policy.rules[index].applies_to(peer.name)) rules.push_back(index);
    }
    const std::string take_chain =
        peer.when_down == WhenDown::kDrop ? "take_guarded" : "take_leased";
    const auto [chain, added] =
        chains.try_emplace({peer.when_down, rules}, fmt::format("rules{}", chains.size()));
    peers_[id] = {outermost_networks(peer.networks), take_chain, chain->second};
    if (!added) continue;
    batch.add_chain(chain->second);
    for (const size_t index : rules) {
      for (nft::Rule match : matches[index]) {
        batch.add_rule(chain->second,
                       policy.rules[index].exclude ? match.accept() : match.go_to(take_chain));
      }
    }
  }
}

std::map<std::string, std::vector<nft::Element>> Ruleset::elements(const Captured& captured) const {
  std::map<std::string, std::vector<nft::Element>> elements;
  for (const uint32_t id : captured.peers) {
    const auto peer = peers_.find(id);
    if (peer == peers_.end()) continue;
    for (const Network& network : peer->second.networks) {
      nft::append_range(elements[nft::family_of(network.address).named("peers")], network,
                        peer->second.rules_chain);
    }
  }
  for (const auto& [reply, id] : captured.replies) {
    const auto peer = peers_.find(id);
    if (peer == peers_.end()) continue;
    const nft::Family& family = nft::family_of(reply.source.address);
    elements[family.named("replies")].push_back({nft::value_of(reply), peer->second.take_chain});
    elements[family.named("mapped")].push_back({nft::value_of(reply.reversed())});
  }
  return elements;
}

void Ruleset::add(const Captured& captured, nft::Batch& batch) const {
  for (const auto& [set, members] : elements(captured)) batch.add_elements(set, members);
}

void Ruleset::remove(const Captured& captured, nft::Batch& batch) const {
  for (const auto& [set, members] : elements(captured)) batch.delete_elements(set, members);
}

std::vector<Network> Ruleset::destinations(const Captured& captured) const {
  std::vector<Network> networks;
  for (const uint32_t id : captured.peers) {
    if (const auto peer = peers_.find(id); peer != peers_.end())
      std::ranges::copy(peer->second.networks, std::back_inserter(networks));
  }
  for (const auto& [reply, id] : captured.replies) {
    if (peers_.contains(id)) networks.push_back(Network::host(reply.destination.address));
  }
  return networks;
}

}  // namespace fectun
