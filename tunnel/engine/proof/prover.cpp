#include "tunnel/engine/proof/prover.h"

namespace fectun {
namespace {

// Before a flow is taken: a quick run of probes, and then ever longer gaps.
constexpr int kQuickProbesAfterLapse = 40;
constexpr Duration kFirstSlowGap = 250ms;
constexpr Duration kLongestGap = 5min;
constexpr Duration kLongestGapIfAnswered = 5s;
// So that a trunk's calls, all lapsed by one outage, do not flood the path together.
constexpr Duration kPace = 1ms;
constexpr int kBurst = 250;

// While it is taken. An address that moves is found out within this and kLapse.
constexpr Duration kLaneGap = 300ms;
// Longer than an ack may wait.
constexpr Duration kShortestOutage = 110ms;
// The tunnel also falls silent if its own address moves, which must be found out within a second.
constexpr Duration kLongestOutage = 800ms;
constexpr Duration kLongestExcuse = 3s;
constexpr Duration kRetryGap = 40ms;
constexpr Duration kMostJitter = 100ms;
// Each flow's own probes keep its NAT mappings, more seldom the more flows there are.
constexpr Duration kRefreshPerFlow = 20ms;
constexpr Duration kShortestRefresh = 1s;

// A flow whose link is out cannot be proven afresh. So it is taken again after an outage of the
// other links too, while the peer still has its binding.
constexpr Duration kLongestSuspension = 10s;
// Its link works, though not for the tunnel.
constexpr int kAnswersToGoDirect = 8;

}  // namespace

Prover::Prover(PeerContext& peer, Sender& sender, const HarmJudge& judge)
    : peer_(peer),
      sender_(sender),
      judge_(judge),
      flows_(0, FlowKeyHash{peer.engine.hash_seed}),
      questions_(peer.engine.hash_seed) {}

void Prover::set_responder(std::optional<wire::ResponderId> responder, Time now) {
  if (std::exchange(responder_, responder) == responder) return;
  questions_.clear();
  for (const auto& [key, flow] : flows_) {
    suspend(*flow, now);
    release(*flow, responder ? BypassReason::kProving : BypassReason::kPeerDown, now);
  }
}

void Prover::on_restart(Time now) {
  set_responder(std::nullopt, now);
  for (const auto& [key, flow] : flows_) {
    flow->suspended = kLongAgo;
    flow->links.there = wire::kUnlisted;
  }
}

void Prover::on_moved(const FlowKey& key, const Framing& framing, Time now) {
  Candidate& flow = *find(key);
  if (!flow.taken || !flow.is_new_home(peer_.engine.links, framing.device)) return;
  flow.framing = framing;
  flow.left_home = true;
  peer_.engine.watchlist.release(flow.header.key, now);
  peer_.engine.watchlist.take(flow.header.key, peer_.id, framing);
  peer_.engine.migrations.set_home(flow.header.key, framing.device, false);
}

void Prover::on_links_change() {
  for (const auto& [key, flow] : flows_) {
    flow->find_link(peer_.engine.links);
    if (flow->taken) flow->update_tether(peer_.engine);
    if (flow->tether) flow->follow_link(peer_.engine);
  }
}

void Prover::on_sighting(const Sighting& sighting, Time now) {
  Candidate* flow = find(sighting.packet.key);
  if (flow == nullptr) flow = add(sighting, now);
  if (flow == nullptr) return;
  if (sighting.framing.device != flow->framing.device || sighting.place != flow->place) {
    // Stacked devices each show the same packets.
    const bool at_exit =
        flow->place == Sighting::Place::kHook && peer_.leaves_by(flow->framing.device);
    if (at_exit && now < flow->last_seen + kLapse) return;
    release(*flow, BypassReason::kProving, now);
    flow->proof = next_proof_++;
    flow->framing = sighting.framing;
    flow->place = sighting.place;
    flow->inside = peer_.engine.inside_of_outbound(sighting);
    flow->link.clear();
    flow->suspended = kLongAgo;
    flow->find_link(peer_.engine.links);
  }
  note_packet(*flow, sighting.packet, sighting.framing, now);
  if (flow->taken) check_proof(*flow, now);
  if (flow->taken) return keep_proven(*flow, now);
  if (rule_of(*flow) == nullptr) return;
  peer_.paths.note_demand(now);
  pursue(*flow, now);
}

void Prover::send(const UdpPacket& packet, const Framing& framing, Time now) {
  const auto entry = flows_.find(packet.key);
  Candidate* flow = entry != flows_.end() ? entry->second.get() : nullptr;
  if (flow != nullptr && flow->taken) {
    peer_.engine.outbound_prefetch.note(*entry);
    peer_.engine.outbound_prefetch.note(*flow);
    note_packet(*flow, packet, framing, now);
    check_proof(*flow, now);
  }
  if (flow == nullptr || !flow->taken) return peer_.bypass_or_drop(packet);
  sender_.send(packet, {flow->inside, flow->proof}, now);
  // After the packet, so that a tunnel_probe shares its datagram, and so its fate.
  keep_proven(*flow, now);
}

void Prover::on_answer(const wire::AnswerFrame& answer, Time now) {
  Question* question = questions_.find(answer.token, now);
  if (question == nullptr || std::exchange(question->answered, true)) return;
  Candidate* flow = find(question->key);
  if (flow == nullptr || flow->proof != question->proof) return;
  ++peer_.counters.probes_answered;
  flow->answered = true;
  flow->verdict = answer.verdict;
  ProbeGroup& lane = flow->lane->second;
  if (answer.verdict == wire::Verdict::kMoved) {
    release(*flow, BypassReason::kProving, now);
    flow->proof = next_proof_++;
  } else if (answer.verdict != wire::Verdict::kAccepted) {
    const int attempts = std::max(flow->attempts, kQuickProbes);
    release(*flow, BypassReason::kRefused, now);
    flow->attempts = attempts;
    flow->proven = kLongAgo;
  } else if ((std::exchange(flow->links.there, answer.link) != answer.link &&
              peer_.paths.are_several()) ||
             !question->fair) {
    // A race between two links says nothing of either.
    if (flow->taken) flow->asking.unanswered_since = lane.asking.unanswered_since = kNever;
    if (peer_.paths.is_down(flow->links) && ++flow->answers_while_down >= kAnswersToGoDirect)
      release(*flow, BypassReason::kLinkDown, now);
  } else if (question->asked < flow->proven - round_trip_ - kLaneGap) {
    return;  // a later race has overtaken this one
  } else if (!lane.on_race(answer.lag, flow->taken, now)) {
    if (!flow->taken) flow->cause = BypassReason::kSlower;
  } else {
    flow->asking.unanswered_since = kNever;
    flow->proven = now;
    flow->suspended = kLongAgo;
    flow->answers_while_down = 0;
    round_trip_ = std::min(now - question->asked, peer_.round_trip());
    if (!flow->taken && rule_of(*flow) != nullptr && !obstacle(*flow, now)) take(*flow, now);
  }
}

void Prover::try_again(const FlowKey& key) {
  if (Candidate* flow = find(key); flow != nullptr && !flow->answered) flow->attempts = 0;
}

void Prover::refresh(const FlowKey& key, Time now) {
  Candidate* flow = find(key);
  if (flow != nullptr && flow->taken && now >= flow->asking.last + kLaneGap)
    flow->asking.last = kLongAgo;
}

void Prover::apply_policy(Time now) {
  for (const auto& [key, flow] : flows_) {
    const std::optional<uint32_t> owner = peer_.engine.roster->owner_of(key.destination.address);
    if (rule_of(*flow) == nullptr || owner.value_or(peer_.id) != peer_.id)
      release(*flow, BypassReason::kProving, now);
  }
}

void Prover::note_packet(Candidate& flow, const UdpPacket& packet, const Framing& framing,
                         Time now) {
  flow.header = {packet.key, packet.tos, packet.ttl, {}};
  flow.last_seen = now;
  flow.framing.hardware = framing.hardware;
  flow.framing.flow_label = framing.flow_label;
  flow.framing.dont_fragment = framing.dont_fragment;
  // The far end must learn at once where the path cuts packets.
  if (framing.mtu != 0 && std::exchange(flow.framing.mtu, framing.mtu) == 0)
    flow.asking.last = kLongAgo;
}

const Rule* Prover::rule_of(const Candidate& flow) const {
  const Policy& policy = peer_.engine.policy();
  // The tunnel's own datagrams, to which a NAT may have given a protected port.
  if (flow.inside.source.port == policy.listen_port ||
      peer_.paths.has_remote(flow.header.key.destination)) {
    return nullptr;
  }
  return policy.protecting_rule(peer_.policy.name, flow.header.key, flow.inside, flow.header.tos);
}

std::optional<BypassReason> Prover::obstacle(const Candidate& flow, Time now) const {
  if (!responder_) return BypassReason::kPeerDown;
  if (flow.place == Sighting::Place::kIpsec) return BypassReason::kIpsec;
  const bool at_exit =
      flow.tether ? peer_.engine.devices.is_capturing() : peer_.leaves_by(flow.framing.device);
  if (flow.place != Sighting::Place::kHook || !at_exit) return BypassReason::kOtherDevice;
  // The peer's link may have come back as another, which only a probe can tell.
  const LinkPair any_there{flow.links.here, wire::kUnlisted};
  if (!flow.taken &&
      peer_.paths.is_cut(peer_.paths.knows(flow.links.there) ? flow.links : any_there, now))
    return BypassReason::kLinkDown;
  if (judge_.holds_direct(now)) return BypassReason::kLossier;
  if (flow.lane->second.is_held(now)) return BypassReason::kSlower;
  return std::nullopt;
}

void Prover::pursue(Candidate& flow, Time now) {
  if (const std::optional<BypassReason> cause = obstacle(flow, now))
    return release(flow, *cause, now);

  const int slow_ones =
      flow.attempts - (flow.proven != kLongAgo ? kQuickProbesAfterLapse : kQuickProbes);
  if (flow.attempts == 0 && !flow.answered) flow.cause = BypassReason::kProving;
  if (!flow.answered && flow.attempts >= kQuickProbes &&
      now > flow.asking.unanswered_since + kLapse + peer_.round_trip()) {
    flow.cause = BypassReason::kUnanswered;
    last_unanswered_ = now;
  }
  const Duration gap = slow_ones < 0
                           ? kQuickGap
                           : std::min(kFirstSlowGap * (1 << std::min(slow_ones, 16)),
                                      flow.answered ? kLongestGapIfAnswered : kLongestGap);
  if (now < flow.asking.last + gap || now < pace_) return;
  pace_ = std::max(pace_, now - kBurst * kPace) + kPace;
  ++flow.attempts;
  probe(flow, now);
}

// A probe from before this time should have been answered. An outage of the whole path is an
// excuse, since the direct path is no better then, and only the tunnel can repair the outage's end.
Time Prover::oldest_excusable(Time now) {
  const Duration silence = now - peer_.paths.active().liveness().waiting_since();
  const Time usual = now - kLapse - round_trip_;
  if (silence >= std::max(kLongestOutage, round_trip_ + kLapse)) return usual;
  if (silence >= round_trip_ + kShortestOutage) last_outage_ = now;
  return last_outage_ > usual ? now - kLongestExcuse : usual;
}

// While the tunnel too is down on the links that proved it, probes are not expected to arrive.
bool Prover::outlives_link(Candidate& flow, Time now) {
  if (!peer_.paths.is_cut(flow.links, now)) return false;
  flow.asking.unanswered_since = flow.lane->second.asking.unanswered_since = kNever;
  if (flow.tether) peer_.engine.migrations.on_link_out(flow.header.key, now);
  if (sender_.is_refused(flow.header.key)) release(flow, BypassReason::kLinkDown, now);
  return true;
}

void Prover::suspend(Candidate& flow, Time now) {
  if (!flow.taken || flow.links == LinkPair{} || peer_.paths.any_answering(now)) return;
  flow.suspended = now;
  suspended_until_ = now + kLongestSuspension;
}

void Prover::resume(Time now) {
  const Paths& paths = peer_.paths;
  if (!responder_ || (!paths.any_answering(now) && !resumptions_.allow(now))) return;
  if (paths.any_answering(now)) suspended_until_ = kLongAgo;
  for (const auto& [key, flow] : flows_) {
    if (now >= flow->suspended + kLongestSuspension || flow->taken || rule_of(*flow) == nullptr ||
        !paths.is_cut(flow->links, now))
      continue;
    flow->suspended = kLongAgo;
    flow->proven = now;
    take(*flow, now);
  }
}

void Prover::check_proof(Candidate& flow, Time now) {
  if (const std::optional<BypassReason> cause = obstacle(flow, now))
    return release(flow, *cause, now);
  if (flow.tether) flow.follow_link(peer_.engine);
  if (outlives_link(flow, now)) return;
  ProbeGroup& lane = flow.lane->second;
  const Time too_old = oldest_excusable(now);
  if (lane.asking.unanswered_since <= too_old) lane.lapse(now);
  if (flow.asking.unanswered_since > too_old && !lane.has_lapsed_since(flow.proven)) return;
  ++peer_.counters.proofs_lapsed;
  flow.answered = false;
  suspend(flow, now);
  release(flow, lane.is_held(now) ? BypassReason::kSlower : BypassReason::kProving, now);
}

void Prover::keep_proven(Candidate& flow, Time now) {
  const SmoothedDelay& round_trip = peer_.paths.active().history().round_trip();
  const Duration patience =
      std::min(round_trip.bound(), round_trip.mean() + kMostJitter) + kAnswerWait + kRetryGap;
  const auto is_due = [&](const Asking& asking, Duration gap) {
    if (!asking.is_waiting()) return now >= asking.last + gap;
    return now >= std::max(asking.unanswered_since + patience, asking.last + kRetryGap);
  };
  ProbeGroup& lane = flow.lane->second;
  const Duration refresh =
      std::clamp(kRefreshPerFlow * static_cast<int>(lane.flows), kShortestRefresh, kLongestRefresh);
  // The lane asks a flow that is not itself in doubt.
  const bool for_lane =
      !flow.asking.is_waiting() && is_due(lane.asking, last_outage_ == now ? kRetryGap : kLaneGap);
  const bool for_judge = judge_.is_testing(now) && now >= last_race_ + kQuickGap;
  if (for_lane) lane.asking.on_probe(now);
  if (for_lane || for_judge || is_due(flow.asking, refresh)) probe(flow, now);
}

void Prover::probe(Candidate& flow, Time now) {
  const wire::Token token =
      (random_number(peer_.engine.random) & wire::kTokenMask & ~wire::kTallied) |
      (flow.taken ? wire::kTallied : 0);
  if (flow.taken) {
    ++races_;
    last_race_ = now;
  }
  ++peer_.counters.probes_sent;
  flow.asking.on_probe(now);
  Path* beside =
      peer_.paths.are_several() ? peer_.paths.between(flow.links, now) : &peer_.paths.active();
  Path& path = beside != nullptr ? *beside : peer_.paths.control_path(now);
  questions_.find_or_add(token, now) = {flow.header.key, flow.proof, now, beside != nullptr};

  const auto payload = wire::encode(wire::Probe{*responder_, token});
  UdpPacket packet = flow.header;
  packet.payload = payload;
  if (!flow.has_lost_address(peer_.engine.links))
    peer_.engine.devices.transmit(packet, flow.framing);
  wire::write(path.make_room(wire::kMaxTunnelProbeSize + wire::kMaxSignalSize, packet.tos, now),
              wire::TunnelProbeFrame{flow.proof,
                                     wire::digest_of(token),
                                     {packet.tos, packet.ttl},
                                     flow.framing.mtu,
                                     races_,
                                     flow.links.here});
  // So that the loss of both is known for an outage of their link.
  if (&path != &peer_.paths.active()) path.add_ping(now);
}

void Prover::take(Candidate& flow, Time now) {
  if (taken_ >= peer_.engine.policy().max_flows) {
    peer_.note_over_limit("outbound flows (max_flows); further flows are not protected", now);
    flow.cause = BypassReason::kOverLimit;
    flow.proven = kLongAgo;
    return;
  }
  if (!peer_.engine.watchlist.take(flow.header.key, peer_.id, flow.framing)) return;
  flow.taken = true;
  ++taken_;
  flow.answers_while_down = 0;
  flow.update_tether(peer_.engine);
  if (Asking& asking = flow.lane->second.asking; asking.last == kLongAgo) asking.last = now;
}

void Prover::release(Candidate& flow, BypassReason cause, Time now) {
  flow.cause = cause;
  flow.attempts = 0;
  flow.asking.unanswered_since = kNever;
  if (!std::exchange(flow.taken, false)) return;
  --taken_;
  flow.untether();
  peer_.engine.watchlist.release(flow.header.key, now);
}

}  // namespace fectun
