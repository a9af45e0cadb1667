// All flows from one peer, and the check of what it may deliver.
#pragma once

#include <set>

#include "tunnel/engine/proof/probe_responder.h"
#include "tunnel/engine/receive/inbound_flow.h"
#include "tunnel/engine/stream_table.h"

namespace fectun {

class Receiver {
 public:
  Receiver(PeerContext& peer, const ProbeResponder& responder);

  bool is_usual(const Path& path) const { return &path == context_.usual; }
  void on_open(const wire::OpenFrame& open, Time now);
  void on_data(const wire::DataFrame& frame, const Arrival& arrival);
  template <typename Frame>
  void on_parity(const Frame& frame, Time now) {
    if (InboundFlow* flow = usable_flow(frame.flow, now)) {
      flow->on_parity(frame, now);
      after_use(frame.flow, *flow, now);
    }
  }

  void run_timers(Time now);
  Time next_deadline() const {
    return std::min(flows_.next_deadline(),
                    context_.rescues.empty() ? kNever : context_.rescues.front().deadline);
  }

  void apply_policy(Time now);
  // Delivers what is held, and forgets the flows.
  void end_flows(Time now);

  const StreamTable<InboundFlow>& flows() const { return flows_; }

 private:
  // An open that was refused, and may be repeated until the sender hears of that.
  struct RefusedOpen {
    uint32_t serial = 0;
    wire::Verdict verdict{};
    Time when = kLongAgo;
  };

  void refuse(const wire::OpenFrame& open, wire::Verdict verdict, Time now);
  Judgement judge(const Binding* binding, uint8_t tos, Time now) const;
  void stop_delivering(wire::FlowId id, InboundFlow& flow, wire::Verdict verdict, Time now);
  void admit(const wire::OpenFrame& open, Time now);
  // Null, with the peer told so, unless the flow is one that we accept.
  InboundFlow* usable_flow(wire::FlowId id, Time now);
  void after_use(wire::FlowId id, InboundFlow& flow, Time now);
  void report(InboundFlow& flow, Time now);

  ReceiveContext context_;
  const ProbeResponder& responder_;
  StreamTable<InboundFlow> flows_;
  std::vector<RefusedOpen> refused_;  // by id
};

}  // namespace fectun
