// Pairs a peer's probes with their tunnel probes, answers them, and remembers how its flows arrive.
#pragma once

#include <map>
#include <memory>
#include <optional>

#include "tunnel/engine/flows/outbound_flows.h"
#include "tunnel/engine/flows/proven_recipient.h"

namespace fectun {

class ProbeResponder {
 public:
  // `outbound` is told what a flow's probes say of its reverse.
  ProbeResponder(const PeerRules& rules, Capture& capture, Paths& paths, TunnelExits& exits,
                 const HarmJudge& judge, OutboundFlows& outbound, GuardReporter& guard,
                 PeerCounters& counters, PeerLog& log);

  void on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing, Time now);
  void on_tunnel_probe(const wire::TunnelProbeFrame& frame, Time now);
  void on_presume(const wire::PresumeFrame& frame, Time now);
  // Null if there is none.
  std::shared_ptr<Recipient> recipient(wire::ProofId proof) const;

  // Call it just before the paths are flushed.
  void run_timers(Time now);
  Time next_deadline() const;
  void clear();

 private:
  struct Caught {
    wire::Token token;
    FlowKey key;
    wire::Marks marks;
    Framing framing;
    Time when;
  };

  // A probe and its tunnel probe, either of which may be yet to come.
  struct Race {
    std::optional<Caught> probe;
    std::optional<wire::TunnelProbeFrame> frame;
    Time frame_came;
  };

  void on_lone_tunnel_probe(ProvenRecipient& recipient, Time now);
  void finish(const Caught& probe, const wire::TunnelProbeFrame& frame, Duration lag, Time now);
  wire::Verdict bind(const Caught& probe, const wire::TunnelProbeFrame& frame, Time now);
  void add(wire::ProofId proof, const std::shared_ptr<ProvenRecipient>& recipient, Time now);
  void look_inside(ProvenRecipient& recipient) const;
  void send_answers(Time now);

  const PeerRules& rules_;
  Capture& capture_;
  Paths& paths_;
  TunnelExits& exits_;
  const HarmJudge& judge_;
  OutboundFlows& outbound_;
  GuardReporter& guard_;
  PeerCounters& counters_;
  PeerLog& log_;

  RecentTokens<Race> races_;  // by the token's digest
  std::map<wire::ProofId, std::shared_ptr<ProvenRecipient>> recipients_;
  RingQueue<std::pair<Time, wire::ProofId>> reviews_;          // one for each recipient
  RingQueue<std::pair<wire::AnswerFrame, uint64_t>> answers_;  // each with GuardReporter::latest()
  Time answers_due_ = kNever;
  wire::TallyFrame tally_;
  Throttle tallies_{500ms};
};

}  // namespace fectun
