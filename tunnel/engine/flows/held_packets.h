// Keeps the first packets of one peer's guarded flows while those are proven, so that their calls
// are whole.
#pragma once

#include <set>

#include "tunnel/engine/flows/flow_table.h"

namespace fectun {

class HeldPackets {
 public:
  HeldPackets(uint32_t peer, const FlowTable& flows) : peer_(peer), flows_(flows) {}

  // False past the limits.
  bool hold(OutboundFlow& flow, const UdpPacket& packet, Time now) {
    size_t bytes = 0;
    for (const HeldPacket& held : flow.held) bytes += sizeof held + held.payload.size();
    if (bytes >= kMostBytesOfFlow || (flow.held.empty() && holding_.size() >= kMostFlows))
      return false;
    flow.held.push_back(
        {{packet.tos, packet.ttl}, {packet.payload.begin(), packet.payload.end()}, now});
    holding_.insert(flow.key);
    due_ = std::min(due_, now + Proof::kQuickGap);
    return true;
  }

  // Drops what has waited too long, and tells `visit` how many of each flow's packets that was. It
  // runs often, since a flow may have no further packet to drive its probes.
  void run_timers(Duration round_trip, Time now, auto visit) {
    if (now < due_) return;
    const auto is_stale = [&](const HeldPacket& held) {
      return now > held.since + Proof::kLapse + round_trip;
    };
    std::erase_if(holding_, [&](const FlowKey& key) {
      OutboundFlow* flow = flows_.find(key, peer_);
      if (flow != nullptr) visit(*flow, std::erase_if(flow->held, is_stale));
      return flow == nullptr || flow->held.empty();
    });
    due_ = holding_.empty() ? kNever : now + Proof::kQuickGap;
  }
  Time next_deadline() const { return due_; }

 private:
  static constexpr size_t kMostFlows = 1024;
  static constexpr size_t kMostBytesOfFlow = 65536;

  uint32_t peer_;
  const FlowTable& flows_;
  std::set<FlowKey> holding_;
  Time due_ = kNever;
};

}  // namespace fectun
