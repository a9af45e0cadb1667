// All flows towards one peer.
#pragma once

#include <tsl/robin_map.h>

#include <queue>

#include "tunnel/engine/send/outbound_flow.h"
#include "tunnel/engine/stream_table.h"

namespace fectun {

class Sender : private Copier {
 public:
  explicit Sender(PeerContext& peer);

  void send(const UdpPacket& packet, const Origin& origin, Time now);
  void on_acks() { has_new_acks_ = true; }
  void on_report(const wire::ReportFrame& report, Time now);
  void on_unknown_flow(wire::FlowId id);

  void run_timers(Time now);
  Time next_deadline() const {
    return std::min({flows_.next_deadline(), context_.resender.next_deadline(),
                     context_.backup_copier.next_deadline()});
  }

  void apply_policy(Time now);
  void stop_resending() {
    context_.resender.clear();
    context_.backup_copier.clear();
  }
  void reopen_flows();
  void end_flow(const FlowKey& key);
  void end_flows();
  bool is_refused(const FlowKey& key) const;

  const StreamTable<OutboundFlow>& flows() const { return flows_; }

 private:
  std::optional<wire::FlowId> open_flow(const UdpPacket& packet, const Origin& origin, Time now);
  void end_flow(wire::FlowId id, const OutboundFlow& flow);
  OutboundFlow* flow_of(const SentPacket& packet) const;
  bool wants_copy(const SentPacket& packet, const estimator::PathOdds::Worth& worth,
                  Time now) override;
  bool resend(const SentPacket& packet, Path& path, Time now) override;
  void on_copy_arrived(const SentPacket& packet, bool asked) override;

  SendContext context_;
  StreamTable<OutboundFlow> flows_;
  tsl::robin_map<FlowKey, wire::FlowId, FlowKeyHash> ids_;
  // Lowest first, since those are the shortest on the wire.
  std::priority_queue<wire::FlowId, std::vector<wire::FlowId>, std::greater<>> free_ids_;
  RingQueue<std::pair<Time, wire::FlowId>> resting_ids_;  // with their last use
  uint32_t next_serial_ = 0;
  bool has_new_acks_ = false;
};

}  // namespace fectun
