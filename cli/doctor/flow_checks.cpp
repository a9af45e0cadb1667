// The calls that go directly: those that the daemon knows of, and those that no rule names.
#include <fmt/core.h>

#include <set>

#include "cli/doctor/examination.h"
#include "tunnel/base/text.h"

namespace fectun::cli {
namespace {

// A flow with this many packets while it was watched may be a call.
constexpr uint64_t kCallPackets = 20;
// DNS, QUIC, OpenVPN, IPsec and VXLAN.
constexpr auto kPortsOfNoCall = std::to_array<uint16_t>({53, 443, 1194, 4500, 4789});

std::string remedy_for_slowness(const Examination& exam, const std::string& device) {
  const uint16_t port = exam.policy.listen_port;
  const auto earlier = exam.earlier_classes.find(device);
  std::optional<uint32_t> handle;
  if (earlier != exam.earlier_classes.end())
    handle = find_favoured_class(earlier->second, read_shaper_classes(device), kCallPackets);
  if (!handle) {
    return fmt::format(
        "in each shaper on the path, put UDP port {} in the class that voice has, "
        "and route it by the same uplink",
        port);
  }
  return fmt::format(
      "put UDP port {0} in the class {2:x}:{3:x} of {1}, as the call is: tc filter add dev {1} "
      "parent {2:x}: protocol ip u32 match ip sport {0} 0xffff flowid {2:x}:{3:x}",
      port, device, *handle >> 16, *handle & 0xffff);
}

void check_direct_flow(Examination& exam, const Json& peer, const Json& flow) {
  const std::string kind = text_of(flow, "cause");
  const std::string verdict = text_of(flow, "verdict");
  const bool is_dropped = flow.at("dropped");
  const Address destination = endpoint_of(flow, "destination").address;
  const PeerPolicy* listed = exam.listed(peer);
  const bool is_in_networks = listed != nullptr && listed->owns(destination);
  const std::string cause =
      fmt::format("{} > {} with {} {}: {}", text_of(flow, "source"), text_of(flow, "destination"),
                  quote(peer.at("name").get<std::string>()),
                  is_dropped ? "is dropped" : "goes directly", text_of(flow, "reason"));
  if (kind == "slower") {
    exam.problem("tunnel slower", cause, remedy_for_slowness(exam, text_of(flow, "device")));
  } else if (kind == "lossier" || verdict == "harmful") {
    exam.problem(
        "tunnel loses more", cause,
        fmt::format("raise the rate of any policer on the path by a third, and let it treat "
                    "UDP port {} as it does voice",
                    exam.policy.listen_port));
  } else if (kind == "over_limit" || verdict == "over_limit") {
    exam.problem("too many flows", cause, "raise max_flows");
  } else if (kind == "other_device" || verdict == "other_device") {
    exam.note("another line", cause, "to protect it, route the tunnel the way that the call goes");
  } else if (verdict == "needs_proof" ||
             (kind == "unanswered" && is_in_networks && (is_dropped || destination.is_private()))) {
    exam.report(
        is_dropped || exam.protected_flows == 0, "no direct path", cause,
        "if only the tunnel leads to that network, write `direct: false` for the peer at both "
        "ends. Else let STUN through on the call's ports");
  } else if (kind == "refused" && verdict != "unproven" && verdict != "moved" &&
             verdict != "excluded") {
    exam.problem("policies disagree", cause, "run `fectun doctor` at that end, and do as it says");
  } else if (kind == "unanswered") {
    exam.note(
        "not at the peer", cause,
        "none if it ends at another host, such as a neighbour behind the same NAT. Else let "
        "STUN through on its ports, and have it reach the peer by the same device as the tunnel");
  } else if (kind == "ipsec") {
    exam.note("IPsec", cause,
              "run fectun on hosts outside the IPsec tunnel, or use an xfrm interface");
  }
}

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

// The probe does not record DSCP, so a rule that could match counts as matching.
bool is_named(const Policy& policy, const PeerPolicy* peer, const FlowKey& key) {
  return std::ranges::any_of(policy.rules, [&](const Rule& rule) {
    const std::string any_peer = rule.peers.empty() ? "" : rule.peers[0];
    return rule.matches(peer != nullptr ? peer->name : any_peer, key,
                        rule.dscp.empty() ? 0 : rule.dscp[0] << 2);
  });
}

bool is_stranded(const Examination& exam, const FlowKey& key) {
  return !exam.is_local(key.source.address) && !exam.is_local(key.destination.address) &&
         exam.observed.forwarded == 0 && !forwards_packets(key.destination.address.is_v4());
}

void check_observed_flow(Examination& exam, const FlowKey& key) {
  const std::string ends = key.source.text() + " > " + key.destination.text();
  const Address& destination = key.destination.address;
  const PeerPolicy* peer = peer_at_either_end(exam, key);
  const bool named = is_named(exam.policy, peer, key);
  // With other calls protected, this is more likely no call, or one with a host that has no fectun.
  const bool matters = exam.protected_flows == 0;
  const Address& remote = exam.is_local(destination) ? key.source.address : destination;
  if (peer == nullptr && exam.policy.uses_relays()) {
    exam.note(
        "not relayed",
        ends + " looks like a call, but did not begin as a meeting does, or began before fectun",
        "if it is with a SIP provider, name the provider's networks in a rule with `via`");
  } else if (peer == nullptr) {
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
  }
}

}  // namespace

void check_unprotected_flows(Examination& exam) {
  // By their far ends, which this host's NAT leaves as they are.
  std::set<Endpoint> known;
  for (const Json& peer : exam.status.at("peers")) {
    for (const Json& flow : peer.at("direct_flows")) {
      check_direct_flow(exam, peer, flow);
      known.insert(endpoint_of(flow, "destination"));
    }
    for (const Json& flow : peer.at("flows")) {
      if (!flow.at("protected").get<bool>()) continue;
      // A relay's far end is beyond it, and not at the peer.
      const bool leaves = (text_of(flow, "direction") == "out") !=
                          (flow.at("relayed").get<bool>() && !peer.at("is_relay").get<bool>());
      known.insert(endpoint_of(flow, leaves ? "destination" : "source"));
    }
  }
  for (const Json& flow : exam.status.at("relayed_flows"))
    known.insert(endpoint_of(flow, "destination"));
  // A call may then keep an address that its link has lost.
  const bool has_links = !exam.policy.links.empty();
  std::set<FlowKey> seen;
  for (const auto& [key, packets] : exam.observed.direct) {
    const auto is_explained = [&](const Endpoint& end) {
      return known.contains(end) || std::ranges::count(kPortsOfNoCall, end.port) > 0;
    };
    const bool explained = is_explained(key.source) || is_explained(key.destination);
    if (packets < kCallPackets || !key.destination.address.is_remote_unicast() ||
        (explained && (has_links || !is_stranded(exam, key))) || seen.contains(key.reversed()))
      continue;
    seen.insert(key);
    check_observed_flow(exam, key);
  }
}

}  // namespace fectun::cli
