#include "tunnel/linux/ruleset.h"

#include <fmt/format.h>

#include "tunnel/linux/marks.h"
#include "tunnel/linux/nftables.h"
#include "tunnel/policy/shadowing.h"

namespace fectun {
namespace {

using Texts = std::vector<std::string>;

// The output chain comes late, so that the host's firewall and DNAT see each packet as they would
// without fectun. Marking after the first route lookup also leaves its source address as it was.
constexpr std::string_view kTable = R"(table inet {table} {{
  flags owner
  set lease {{ type inet_proto; flags dynamic, timeout; size 64; }}
  {sets}
  chain take_leased {{
    meta l4proto @lease meta mark set meta mark | {capture:#x}
    accept
  }}
  chain take_guarded {{
    meta mark set meta mark | {guarded:#x} accept
  }}
  {peer_chains}
  chain divert {{
    udp sport {port} accept
    udp dport {port} accept
    meta mark & {bypass:#x} != 0 accept
    ip daddr 224.0.0.0/3 accept
    ip6 daddr {{ fe80::/10, ff00::/8 }} accept
    {lookups}
  }}
  chain output {{
    type route hook output priority 300
    meta l4proto 17 oif != 1 goto divert
  }}
  chain heartbeat {{
    type filter hook prerouting priority -500
    ip daddr 0.0.0.0 iifname "{interface}" update @lease {{ meta l4proto timeout {lease}ms }} drop
  }}
  chain prerouting {{
    type filter hook prerouting priority 300
    {forwarding}
    meta l4proto 17 iif != 1 goto divert
  }}
  {guard}
}}
)";

// Should the routes be flushed, what must not leave in the clear still does not.
constexpr std::string_view kGuard = R"(chain guard {{
    type filter hook postrouting priority 300
    meta mark & {:#x} != 0 oif != 1 oifname != "{}" drop
  }})";

constexpr std::string_view kSets = R"(map peers{0} {{ type {1} : verdict; flags interval; }}
  map replies{0} {{ {2} : verdict; }}
  set mapped{0} {{ {2}; }}
  set contested{0} {{ {2}; flags dynamic, timeout; size 4096; }}
)";

template <typename Items, typename Format>
std::string set_of(const Items& items, Format format) {
  Texts texts;
  for (const auto& item : items) texts.push_back(std::invoke(format, item));
  return fmt::format("{{ {} }}", fmt::join(texts, ", "));
}

// Alternatives, of which a packet must match one.
Texts address_and_dscp_matches(const Rule& rule) {
  if (rule.networks.empty() && rule.dscp.empty()) return {""};
  Texts matches;
  for (const NftFamily& family : kNftFamilies) {
    std::vector<Network> networks = outermost_networks(rule.networks);
    std::erase_if(networks, [&](const Network& each) { return each.address.is_v4() != family.v4; });
    Texts addresses;
    if (rule.networks.empty()) addresses.emplace_back();
    for (const char* field : {"saddr", "daddr"}) {
      if (!networks.empty())
        addresses.push_back(
            fmt::format("{} {} {} ", family.header, field, set_of(networks, &Network::text)));
    }
    for (const std::string& address : addresses) {
      if (rule.dscp.empty()) matches.push_back(address);
      // Not a set: this nftables release builds sets of IPv6 DSCPs in the wrong byte order.
      for (const uint8_t dscp : std::set(rule.dscp.begin(), rule.dscp.end())) {
        matches.push_back(fmt::format("{}{} dscp {} ", address, family.header, dscp));
      }
    }
  }
  return matches;
}

std::string rule_lines(const Rule& rule, const std::string& take_chain) {
  const std::string ports = set_of(merge_ranges(rule.ports), &PortRange::text);
  const Texts port_matches =
      rule.ports.empty() ? Texts{""} : Texts{"udp sport " + ports, "udp dport " + ports};
  std::string lines;
  for (const std::string& match : address_and_dscp_matches(rule)) {
    for (const std::string& port : port_matches) {
      lines +=
          fmt::format("    {}{} {}\n", match, port, rule.exclude ? "accept" : "goto " + take_chain);
    }
  }
  return lines;
}

}  // namespace

UdpPacket heartbeat_packet() {
  const Endpoint nowhere{*Address::parse("0.0.0.0")};
  return {{nowhere, nowhere}, 0, 1, {}};
}

Ruleset::Ruleset(const Policy& policy, bool gateway) : table_("fectun_" + policy.interface) {
  const bool maps = std::ranges::any_of(policy.peers, &PeerPolicy::behind_nat);
  const bool guards = std::ranges::count(policy.peers, WhenDown::kDrop, &PeerPolicy::when_down) > 0;
  std::string sets;
  std::string lookups;
  for (const NftFamily& family : kNftFamilies) {
    sets += fmt::format(kSets, family.suffix, family.address_type, family.flow_type());
    if (maps) {
      // A direct packet that looks like a mapped flow comes from another host behind that NAT.
      lookups += fmt::format(
          "{0} @mapped{1} iifname != \"{2}\" update @contested{1} {{ {0} timeout 400ms }}\n{0} "
          "vmap @replies{1}\n",
          family.flow_of_packet(), family.suffix, policy.interface);
    }
    lookups += fmt::format("{} daddr vmap @peers{}\n", family.header, family.suffix);
  }
  definition_ = fmt::format(
      kTable, fmt::arg("table", table_), fmt::arg("interface", policy.interface),
      fmt::arg("port", policy.listen_port), fmt::arg("capture", kCaptureMark),
      fmt::arg("guarded", kCaptureMark | kGuardMark), fmt::arg("bypass", kBypassMark),
      fmt::arg("lease", kLease / 1ms), fmt::arg("sets", sets), fmt::arg("lookups", lookups),
      fmt::arg("peer_chains", define_peer_chains(policy)),
      // The mere presence of a `ct` match turns reassembly on. Only on a gateway can what one peer
      // sent be bound for another.
      fmt::arg("forwarding", gateway ? "iif 1 ct state invalid continue"
                                     : fmt::format("iifname \"{}\" accept", policy.interface)),
      fmt::arg("guard", guards ? fmt::format(kGuard, kGuardMark, policy.interface) : ""));
}

// Peers to which the same rules apply share a chain.
std::string Ruleset::define_peer_chains(const Policy& policy) {
  std::map<std::pair<WhenDown, std::vector<const Rule*>>, std::string> chains;
  std::string text;
  for (const PeerPolicy& peer : policy.peers) {
    std::vector<const Rule*> rules;
    for (const Rule& rule : policy.rules) {
      if (rule.applies_to(peer.name)) rules.push_back(&rule);
    }
    const std::string take_chain =
        peer.when_down == WhenDown::kDrop ? "take_guarded" : "take_leased";
    const auto [chain, added] =
        chains.try_emplace({peer.when_down, rules}, fmt::format("rules{}", chains.size()));
    peers_[peer.name] = {outermost_networks(peer.networks), take_chain, chain->second};
    if (!added) continue;
    text += fmt::format("chain {} {{\n", chain->second);
    for (const Rule* rule : rules) text += rule_lines(*rule, take_chain);
    text += "  }\n";
  }
  return text;
}

std::vector<Ruleset::Element> Ruleset::elements(const Captured& captured) const {
  const auto suffix = [](const Address& address) {
    return std::string(kNftFamilies[address.is_v4() ? 0 : 1].suffix);
  };
  std::vector<Element> elements;
  for (const std::string& name : captured.peers) {
    const auto peer = peers_.find(name);
    if (peer == peers_.end()) continue;
    for (const Network& network : peer->second.networks) {
      elements.push_back(
          {"peers" + suffix(network.address), network.text(), "goto " + peer->second.rules_chain});
    }
  }
  for (const auto& [reply, name] : captured.replies) {
    const auto peer = peers_.find(name);
    if (peer == peers_.end()) continue;
    elements.push_back({"replies" + suffix(reply.source.address), nft_element(reply),
                        "goto " + peer->second.take_chain});
    elements.push_back(
        {"mapped" + suffix(reply.source.address), nft_element(reply.reversed()), ""});
  }
  return elements;
}

std::string Ruleset::add(const Captured& captured) const {
  std::string commands;
  for (const Element& element : elements(captured)) {
    commands += fmt::format("add element inet {} {} {{ {}{}{} }}\n", table_, element.set,
                            element.key, element.verdict.empty() ? "" : " : ", element.verdict);
  }
  return commands;
}

std::string Ruleset::remove(const Captured& captured) const {
  std::string commands;
  for (const Element& element : elements(captured))
    commands +=
        fmt::format("delete element inet {} {} {{ {} }}\n", table_, element.set, element.key);
  return commands;
}

std::vector<Network> Ruleset::destinations(const Captured& captured) const {
  std::vector<Network> networks;
  for (const std::string& name : captured.peers) {
    if (const auto peer = peers_.find(name); peer != peers_.end())
      std::ranges::copy(peer->second.networks, std::back_inserter(networks));
  }
  for (const auto& [reply, name] : captured.replies) {
    if (peers_.contains(name)) networks.push_back(Network::host(reply.destination.address));
  }
  return networks;
}

}  // namespace fectun
