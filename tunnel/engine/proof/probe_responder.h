// Pairs a peer's probes with their tunnel_probes, answers them, and remembers how its flows arrive.
#pragma once

#include "tunnel/engine/peer_context.h"
#include "tunnel/engine/proof/binding.h"
#include "tunnel/engine/proof/prover.h"

namespace fectun {

class ProbeResponder {
 public:
  // `prover` is told what a flow's fate says of its reverse.
  ProbeResponder(PeerContext& peer, const HarmJudge& judge, Prover& prover);

  void on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing, Time now);
  void on_tunnel_probe(const wire::TunnelProbeFrame& tunnel_probe, Time now);

  // Null if there is none.
  std::shared_ptr<const Binding> binding(wire::ProofId proof) const;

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
  struct Race {
    std::optional<Caught> probe;
    std::optional<wire::TunnelProbeFrame> tunnel_probe;
    Time twin_came;
  };

  void on_lone_twin(Binding& binding, Time now);
  void finish(const Caught& probe, const wire::TunnelProbeFrame& tunnel_probe, Duration lag,
              Time now);
  wire::Verdict bind(const Caught& probe, const wire::TunnelProbeFrame& tunnel_probe, Time now);
  void look_inside(Binding& binding) const;
  void send_answers(Time now);

  PeerContext& peer_;
  const HarmJudge& judge_;
  Prover& prover_;
  RecentTokens<Race> races_;  // by the token's digest
  std::map<wire::ProofId, std::shared_ptr<Binding>> bindings_;
  RingQueue<std::pair<Time, wire::ProofId>> reviews_;  // one for each binding
  RingQueue<wire::AnswerFrame> answers_;
  Time answers_due_ = kNever;
  wire::TallyFrame tally_;
  Throttle tallies_{500ms};
};

}  // namespace fectun
