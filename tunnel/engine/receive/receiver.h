// All flows from one peer, and the check of what it may deliver.
#pragma once

#include "tunnel/engine/flow_table.h"
#include "tunnel/engine/receive/inbound_flow.h"

namespace fectun {

class Receiver {
 public:
  explicit Receiver(PeerContext& peer);

  void on_datagram(const Arrival& arrival) { context_.clock.observe(arrival.stamp, arrival.now); }
  void on_open(const wire::OpenFrame& open, Time now);
  void on_data(const wire::DataFrame& frame, const Arrival& arrival);
  void on_parity(const wire::ParityFrame& frame, Time now);

  void run_timers(Time now);
  Time next_deadline() const { return flows_.next_deadline(); }

  void apply_policy(Time now);
  // Delivers what is held, and forgets the flows and the peer's clock.
  void end_flows(Time now);

  const FlowTable<InboundFlow>& flows() const { return flows_; }
  const std::optional<Refusal>& last_refusal() const { return last_refusal_; }

 private:
  struct Judgement {
    wire::Verdict verdict{};
    const Rule* rule = nullptr;
  };

  // An open that was refused, and may be repeated until the sender hears of that.
  struct RefusedOpen {
    uint32_t serial = 0;
    wire::Verdict verdict{};
    Time when = kLongAgo;
  };

  void refuse(const wire::OpenFrame& open, wire::Verdict verdict, Time now);
  Judgement judge(const FlowKey& key, uint8_t tos, bool mapped) const;
  void admit(const wire::OpenFrame& open, Time now);
  void note_refusal(const FlowKey& key, wire::Verdict verdict, Time now);
  // Null, with the peer told so, unless the flow is one that we accept.
  InboundFlow* usable_flow(wire::FlowId id, Time now);
  void after_use(wire::FlowId id, InboundFlow& flow, Time now);
  void report(InboundFlow& flow, Time now);

  ReceiveContext context_;
  FlowTable<InboundFlow> flows_;
  std::vector<RefusedOpen> refused_;  // by id
  std::optional<Refusal> last_refusal_;
  Throttle refusal_warnings_{60s};
};

}  // namespace fectun
