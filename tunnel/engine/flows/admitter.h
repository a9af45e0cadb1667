// Takes one peer's flows from the kernel while they may be in the tunnel, and releases them when
// not.
#pragma once

#include <optional>

#include "tunnel/engine/admission/peer_rules.h"
#include "tunnel/engine/admission/stand_down.h"
#include "tunnel/engine/flows/guard_reporter.h"
#include "tunnel/engine/flows/prober.h"
#include "tunnel/engine/flows/taken_flows.h"
#include "tunnel/engine/path/tunnel_exits.h"

namespace fectun {

class Admitter {
 public:
  Admitter(const PeerRules& rules, Capture& capture, Paths& paths, TunnelExits& exits,
           const StandDown& stand_down, Prober& prober, GuardReporter& guard,
           PeerCounters& counters, PeerLog& log)
      : rules_(rules),
        capture_(capture),
        paths_(paths),
        exits_(exits),
        stand_down_(stand_down),
        prober_(prober),
        guard_(guard),
        counters_(counters),
        log_(log) {}

  // Null unless a rule protects it.
  const Rule* rule_of(const OutboundFlow& flow) const;
  // Whether it was last seen at a device that the tunnel uses.
  bool is_at_exit(const OutboundFlow& flow);
  // Whether its packets must never go directly, however badly the tunnel serves them.
  bool is_tunnel_only(const OutboundFlow& flow) const { return flow.is_guarded || rules_.drops(); }

  // For each packet of a flow that is not taken, and that a rule protects: claims it if the policy
  // allows, and otherwise probes it if that is due. `sighting` is null if the packet has not gone
  // directly.
  void seek(OutboundFlow& flow, const Sighting* sighting, Time now);
  // For each packet of a taken flow: releases it if its proof no longer stands.
  void check(OutboundFlow& flow, Time now);
  // Returns the flow, if the answer confirms it and it is now taken.
  OutboundFlow* on_answer(const wire::AnswerFrame& answer, Time now);
  // The same, for the answer to a presumption.
  OutboundFlow* on_presumed(wire::ProofId proof, Time now);
  // The reverse of a taken flow has arrived outside the tunnel.
  void on_direct_reply(OutboundFlow& flow);
  void on_seen(const wire::SeenFrame& seen, Time now);

  void release(OutboundFlow& flow, BypassReason cause);
  // The same, and its next proof has a new id.
  void start_over(OutboundFlow& flow);
  // The same for a fault of the whole tunnel, after which the flow may resume.
  void interrupt(OutboundFlow& flow, BypassReason cause, Time now);

  // Whether it is time to try resume() on every flow.
  bool may_resume_any(Time now);
  void resume(OutboundFlow& flow, Time now);

  // Whether flows are being probed for the peer, and none reaches it.
  bool calls_miss_peer(Time now) const { return taken_.size() == 0 && now < last_failure_ + 1s; }
  bool has_calls_that_may_leave() const { return taken_.size() > 0 && !rules_.drops(); }

 private:
  static constexpr Duration kTimeToResume = 300ms;

  std::optional<BypassReason> obstacle(const OutboundFlow& flow, Time now);
  bool waits_for_resumptions(const OutboundFlow& flow, Time now);
  bool take(OutboundFlow& flow, Time now);
  const OutboundFlow* sibling_of(const OutboundFlow& flow, Time now) const;

  const PeerRules& rules_;
  Capture& capture_;
  Paths& paths_;
  TunnelExits& exits_;
  const StandDown& stand_down_;
  Prober& prober_;
  GuardReporter& guard_;
  PeerCounters& counters_;
  PeerLog& log_;

  TakenFlows taken_;
  Time last_failure_ = kLongAgo;
  Time suspended_until_ = kLongAgo;
  Time last_suspension_ = kLongAgo;
  Time first_answer_ = kNever;  // since then
  Throttle resumptions_{100ms};
};

}  // namespace fectun
