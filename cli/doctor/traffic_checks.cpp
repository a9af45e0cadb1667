// The calls that were seen on the wire, and of which the daemon says nothing.
#include <fmt/core.h>

#include <set>

#include "cli/doctor/examination.h"
#include "tunnel/base/text.h"

namespace fectun::cli {
namespace {

// DNS, QUIC, OpenVPN, IPsec and VXLAN.
constexpr auto kPortsOfNoCall = std::to_array<uint16_t>({53, 443, 1194, 4500, 4789});

const PeerPolicy* peer_at_either_end(const Examination& exam, const FlowKey& key) {
  for (const PeerPolicy& peer : exam.policy.peers) {
    if (peer.owns(key.destination.address) || peer.owns(key.source.address)) return &peer;
  }
  for (const Json& peer : exam.status.at("peers")) {
    if (peer.at("endpoint").is_null()) continue;
    const Address outer = endpoint_of(peer, "endpoint").address;
    const PeerPolicy* listed = exam.listed(peer);
    if (listed != nullptr && (outer == key.source.address || outer == key.destination.address)) {
      return listed;
    }
  }
  return nullptr;
}

// The watch does not record DSCP, so a rule that could match counts as matching. Null if none does.
const Rule* rule_for(const Policy& policy, const PeerPolicy* peer, const FlowKey& key) {
  const auto found = std::ranges::find_if(policy.rules, [&](const Rule& rule) {
    const std::string any_peer = rule.peers.empty() ? "" : rule.peers[0];
    return rule.matches(peer != nullptr ? peer->name : any_peer, key,
                        rule.dscp.empty() ? 0 : rule.dscp[0] << 2);
  });
  return found != policy.rules.end() ? &*found : nullptr;
}

bool is_stranded(const Examination& exam, const FlowKey& key) {
  return !exam.is_local(key.source.address) && !exam.is_local(key.destination.address) &&
         exam.observed.forwarded == 0 && !forwards_packets(key.destination.address.is_v4());
}

void check_observed_flow(Examination& exam, const FlowKey& key) {
  const std::string ends = key.source.text() + " > " + key.destination.text();
  const Address& destination = key.destination.address;
  const PeerPolicy* peer = peer_at_either_end(exam, key);
  const Rule* rule = rule_for(exam.policy, peer, key);
  const bool named = rule != nullptr;
  // With other calls protected, this is more likely no call, or one with a host that has no fectun.
  const bool matters = exam.protected_flows == 0;
  const Address& remote = exam.is_local(destination) ? key.source.address : destination;
  if (peer == nullptr && exam.policy.uses_relays()) {
    exam.unprotected_call(
        false, "not relayed",
        ends + " looks like a call, but did not begin as a meeting does, or began before fectun",
        "if it is with a SIP provider, name the provider's networks in a rule with `via`");
  } else if (peer == nullptr) {
    exam.unprotected += named && !rule->exclude ? 1 : 0;
    exam.report(
        matters && named, "policy misses the address",
        fmt::format("{} looks like a call, but no peer's networks hold {}", ends, remote.text()),
        "if a peer serves that address, add it to that peer's networks");
  } else if (is_stranded(exam, key)) {
    exam.problem("forwarding off", ends + " is for another host, but this one does not forward",
                 remedy_for_forwarding(destination.is_v4()));
  } else if (!named) {
    exam.report(
        matters, "policy misses the ports",
        fmt::format("{} looks like a call with {}, but no rule names it", ends, quote(peer->name)),
        fmt::format("at both ends, add a range that holds port {} or {} to a rule's ports",
                    key.source.port, key.destination.port));
  } else if (!rule->exclude && rule->via.empty()) {
    exam.unprotected_call(
        matters && rule->dscp.empty(), "not taken",
        fmt::format("{} looks like a call with {}, and goes directly", ends, quote(peer->name)),
        "run `fectun doctor` at the end that sends it, and check that it has the rule's DSCP");
  }
}

// What the daemon has said of flows, by their far ends, which this host's NAT leaves as they are.
struct Known {
  std::set<Endpoint> ends;
  // Of protected flows between peers, while traffic was watched.
  std::set<Endpoint> sent_to;
  std::set<Endpoint> just_proven;
  std::map<Endpoint, uint64_t> delivered;  // packets
};

void note_flow(const Examination& exam, const Json& peer, const Json& flow, Known& known) {
  const bool is_out = text_of(flow, "direction") == "out";
  if (flow.at("relayed").get<bool>()) {
    // A relay's far end is beyond it, and not at the peer.
    const bool leaves = is_out == peer.at("is_relay").get<bool>();
    known.ends.insert(endpoint_of(flow, leaves ? "destination" : "source"));
    return;
  }
  // A flow is listed for a while after its last packet.
  const Json* earlier = exam.earlier_entry(peer, "flows", flow);
  const uint64_t before = earlier != nullptr ? earlier->at("packets").get<uint64_t>() : 0;
  const uint64_t packets = flow.at("packets");
  if (earlier != nullptr && packets == before) return;
  const Endpoint end = endpoint_of(flow, is_out ? "destination" : "source");
  known.ends.insert(end);
  if (is_out) {
    known.sent_to.insert(end);
  } else if (earlier != nullptr && packets > before) {
    known.delivered[end] += packets - before;
  } else {
    known.just_proven.insert(end);
  }
}

Known gather_known(const Examination& exam) {
  Known known;
  for (const Json& peer : exam.status.at("peers")) {
    for (const Json& flow : peer.at("direct_flows"))
      known.ends.insert(endpoint_of(flow, "destination"));
    for (const Json& flow : peer.at("flows")) {
      if (flow.at("protected").get<bool>()) note_flow(exam, peer, flow, known);
    }
  }
  for (const Json& flow : exam.status.at("relayed_flows"))
    known.ends.insert(endpoint_of(flow, "destination"));
  return known;
}

// Only the sending end knows why, so this end can go only by what arrives.
// `packets` counts all from that source, which may have many calls.
void check_way_back(Examination& exam, Known& known, const FlowKey& key, uint64_t packets) {
  if (!known.sent_to.contains(key.source) || known.just_proven.contains(key.source) ||
      known.delivered[key.source] + 2 * kCallPackets > packets)
    return;
  const Rule* rule = rule_for(exam.policy, peer_at_either_end(exam, key), key);
  exam.unprotected_call(
      rule != nullptr && rule->dscp.empty(), "one way only",
      fmt::format("packets from {} arrive directly, though those to it are protected",
                  key.source.text()),
      "run `fectun doctor` at the end that sends it");
}

}  // namespace

void check_observed_flows(Examination& exam) {
  Known known = gather_known(exam);
  // A call may then keep an address that its link has lost.
  const bool has_links = !exam.policy.links.empty();
  std::set<FlowKey> seen;
  std::map<Endpoint, uint64_t> by_source;
  for (const auto& [key, packets] : exam.observed.direct) by_source[key.source] += packets;
  for (const auto& [key, packets] : exam.observed.direct) {
    if (packets < kCallPackets || !key.destination.address.is_remote_unicast()) continue;
    check_way_back(exam, known, key, std::exchange(by_source[key.source], 0));
    const auto is_explained = [&](const Endpoint& end) {
      return known.ends.contains(end) || std::ranges::count(kPortsOfNoCall, end.port) > 0;
    };
    const bool explained = is_explained(key.source) || is_explained(key.destination);
    if ((explained && (has_links || !is_stranded(exam, key))) || seen.contains(key.reversed()))
      continue;
    seen.insert(key);
    check_observed_flow(exam, key);
  }
}

}  // namespace fectun::cli
