// What a peer shows of itself.
#include "tunnel/engine/path/link_status.h"
#include "tunnel/engine/peer.h"

namespace fectun {
namespace {

constexpr wire::FlowId kFlowsListedAtOnce = 128;

}  // namespace

fec::Code Peer::first_code() const {
  const OutboundFlow* flow = sender_.flows().find(0);
  return flow != nullptr ? flow->status().code : fec::Code{};
}

Duration Peer::first_delay() const {
  const InboundFlow* flow = receiver_.flows().find(0);
  return flow != nullptr ? flow->delay() : 0s;
}

PeerStatus Peer::status() const {
  PeerStatus status;
  status.name = policy_.name;
  status.when_down = policy_.when_down;
  status.state =
      state_ == PeerState::kConnecting && addresses().empty() ? PeerState::kWaiting : state_;
  if (state_ != PeerState::kConnecting) {
    status.endpoint = route().remote;
  } else if (!addresses().empty()) {
    status.endpoint = addresses().front();
  }
  if (paths_.active().history().round_trip().known()) status.round_trip = round_trip();
  status.path_mtu = paths_.active().mtu().size();
  status.congested = paths_.active().guard().holding_back();
  describe_links(paths_, context_.engine.links, status);
  if (!is_up()) status.other_version = handshaker_.other_version();
  status.duplicate = duplicate_;
  status.last_refusal = context_.last_refusal;
  status.counters = counters_;
  status.outbound_flows = sender_.flows().size();
  status.inbound_flows = receiver_.flows().size();
  status.direct_count = prover_.direct_count();
  return status;
}

std::optional<wire::FlowId> Peer::list_flows(wire::FlowId first, PeerStatus& status,
                                             Time now) const {
  const wire::FlowId end = first + kFlowsListedAtOnce;
  for (wire::FlowId id = first; id < std::min(end, sender_.flows().id_limit()); ++id) {
    const OutboundFlow* outbound = sender_.flows().find(id);
    if (outbound == nullptr) continue;
    FlowStatus& flow = status.flows.emplace_back(outbound->status());
    flow.released = !prover_.has_taken(flow.key);
    if (!flow.released && is_up() && outbound->is_refused() &&
        policy_.when_down == WhenDown::kBypass)
      status.direct_flows.push_back({flow.key, flow.rule, BypassReason::kRefused, flow.verdict});
  }
  for (wire::FlowId id = first; id < std::min(end, receiver_.flows().id_limit()); ++id) {
    if (const InboundFlow* flow = receiver_.flows().find(id))
      status.flows.push_back(flow->status());
  }
  if (end < std::max(sender_.flows().id_limit(), receiver_.flows().id_limit())) return end;

  for (DirectFlow& flow : prover_.direct_flows(now)) status.direct_flows.push_back(std::move(flow));
  return std::nullopt;
}

PeerStatus whole_status(const Peer& peer, Time now) {
  PeerStatus status = peer.status();
  for (std::optional<wire::FlowId> next = 0; next;) next = peer.list_flows(*next, status, now);
  return status;
}

}  // namespace fectun
