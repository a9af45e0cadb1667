// One flow towards a peer: sends each packet by the tunnel or directly, as the policy and the peer
// say.
#pragma once

#include "tunnel/engine/send/flow_repair.h"

namespace fectun {

// What is known of a flow besides its headers.
struct Origin {
  const FlowKey& inside;
  wire::ProofId proof;
};

class OutboundFlow {
 public:
  OutboundFlow(SendContext& context, wire::FlowId id, uint32_t serial, const UdpPacket& first,
               const Origin& origin, const Rule& rule, Time now);

  // `rule` is null once the policy no longer names the flow.
  void set_rule(const Rule* rule, Time now);
  void send(const UdpPacket& packet, Time now);

  void on_report(const wire::ReportFrame& report, Time now);
  // The peer may not know this flow: describe it again until it answers.
  void reopen() { writer_.reopen(repair_.next_sequence()); }
  void on_unknown_to_peer() {
    if (writer_.is_answered()) reopen();
  }

  void list_memory(PrefetchList& prefetch) const {
    prefetch.note(*this);
    repair_.list_memory(prefetch);
  }
  FlowRepair& repair() { return repair_; }
  uint64_t packets() const { return counters_.packets; }
  Time last_active() const { return last_active_; }
  uint32_t serial() const { return writer_.opening().serial; }
  const FlowKey& key() const { return key_; }
  const FlowKey& inside() const { return inside_; }
  std::optional<wire::ProofId> proof() const { return writer_.opening().proof; }
  bool is_refused() const { return verdict_ != wire::Verdict::kAccepted; }
  uint8_t tos() const { return writer_.tos(); }
  size_t footprint() const { return repair_.window().footprint(); }
  FlowStatus status() const;

 private:
  void send_unit(const wire::Unit& unit, Time now);
  void bypass_refused(fec::Sequence from, Time now);
  estimator::FecSettings settings() const;

  PeerContext& peer_;
  Protection protection_;
  std::optional<wire::Terms> peer_terms_;
  Duration peer_delay_{};
  Time last_active_;
  bool in_policy_ = true;
  bool clamp_logged_ = false;
  wire::Verdict verdict_ = wire::Verdict::kAccepted;
  FlowCounters counters_;
  FlowWriter writer_;
  FlowRepair repair_;

  Throttle retries_{1s};
  FlowKey key_;
  FlowKey inside_;
  std::string rule_;
};

}  // namespace fectun
