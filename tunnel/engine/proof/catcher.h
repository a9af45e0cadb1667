// Pairs a peer's probes with their twins, answers them, and remembers how its flows arrive.
#pragma once

#include "tunnel/engine/peer_context.h"
#include "tunnel/engine/proof/binding.h"
#include "tunnel/engine/proof/harm_judge.h"
#include "tunnel/engine/proof/recent_tokens.h"

namespace fectun {

class Catcher {
 public:
  // How long the answer for a flow that is already in the tunnel waits for a ride.
  static constexpr Duration kAnswerWait = 40ms;

  // `on_proven` hears of each flow's first proof.
  Catcher(PeerContext& peer, const HarmJudge& judge, std::function<void(const FlowKey&)> on_proven);

  void on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing, Time now);
  void on_twin(const wire::TwinFrame& twin, Time now);

  // Null if there is none.
  std::shared_ptr<const Binding> binding(wire::ProofId proof) const;

  // Call it just before the link is flushed.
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
    std::optional<wire::TwinFrame> twin;
    Time twin_came;
  };

  void finish(const Caught& probe, const wire::TwinFrame& twin, Duration lag, Time now);
  wire::Verdict bind(const Caught& probe, const wire::TwinFrame& twin, Time now);
  void look_inside(Binding& binding) const;
  void send_answers(Time now);

  PeerContext& peer_;
  const HarmJudge& judge_;
  std::function<void(const FlowKey&)> on_proven_;
  RecentTokens<Race> races_;  // by the token's digest
  std::map<wire::ProofId, std::shared_ptr<Binding>> bindings_;
  RingQueue<std::pair<Time, wire::ProofId>> reviews_;  // one for each binding
  RingQueue<wire::AnswerFrame> answers_;
  Time answers_due_ = kNever;
  wire::TallyFrame tally_;
  Throttle tallies_{500ms};
};

}  // namespace fectun
