#include "tunnel/engine/flows/prober.h"

#include <utility>

namespace fectun {
namespace {

// Flows that are not proven share one probe in each kPace, with bursts of kPaceBurst. Otherwise a
// trunk's calls, all lapsed by one outage, would flood the path together.
constexpr Duration kPace = 1ms;
constexpr int kPaceBurst = 250;
// Between a group's probes. An address that moves is found out within this and Proof::kLapse.
constexpr Duration kGroupGap = 300ms;
// A tunnel that has slowed down, or whose address has moved, looks like an outage at first. So an
// outage excuses probes only this long, which leaves time to find those out within a second.
constexpr Duration kLongestOutage = 800ms;
constexpr Duration kLongestExcuse = 3s;
constexpr Duration kLongestPatience = 5s;
// Between probes while an answer is overdue.
constexpr Duration kProbeRetryGap = 40ms;
constexpr Duration kMostJitter = 100ms;
// Each flow's own probes keep its NAT mappings. The more flows there are, the more seldom.
constexpr Duration kRefreshPerFlow = 20ms;
constexpr Duration kShortestRefresh = 1s;
// The first digest only has the peer begin to listen.
constexpr uint8_t kDigestsInARow = 3;
// By then the path may be a bad one, or a NAT may have changed both ports.
constexpr int kAttemptsToDoubt = 3;
static_assert(Sighting::kBurst > Proof::kQuickProbes, "each probe of a new flow needs a sighting");

}  // namespace

Prober::Prober(uint32_t peer, Capture& capture, Paths& paths, const HarmJudge& judge,
               PeerCounters& counters, const RandomSource& random)
    : peer_(peer),
      capture_(capture),
      paths_(paths),
      judge_(judge),
      counters_(counters),
      random_(random),
      questions_(capture.hash_seed),
      named_(capture.hash_seed),
      ports_asked_(capture.hash_seed) {}

bool Prober::set_responder(std::optional<wire::ResponderId> responder) {
  if (std::exchange(responder_, responder) == responder) return false;
  questions_.clear();
  return true;
}

// A flow that mixes classes, as bundled audio and video do, stays in the group of its first.
void Prober::join_group(OutboundFlow& flow) {
  flow.group_dscp = flow.marks.tos >> 2;
  flow.group = &groups_[{flow.key.source.address, flow.key.destination.address, flow.group_dscp}];
  ++flow.group->flows;
}

void Prober::leave_group(OutboundFlow& flow) {
  if (--std::exchange(flow.group, nullptr)->flows == 0)
    groups_.erase({flow.key.source.address, flow.key.destination.address, flow.group_dscp});
}

void Prober::seek_proof(OutboundFlow& flow, const Sighting* sighting, Time now) {
  patience_.on_loss(paths_.active().recent_loss(), now);
  const bool may_probe = sighting == nullptr || flow.may_be_probed();
  if (!may_probe && flow.kind.state() == FlowKind::State::kUnknown) return;
  if (now >=
      std::max(flow.proof.next_probe(paths_.active().round_trip(), probes_per_answer()), pace_)) {
    pace_ = std::max(pace_, now - kPaceBurst * kPace) + kPace;
    // For RTP, they tell a path that drops probes from a call that ends at another host.
    if (!flow.was_seen_by_peer && (!may_probe || has_failed(flow, now)))
      flow.digests_owed = kDigestsInARow;
    if (may_probe) probe(flow, now);
    if (!may_probe) flow.proof.on_probe(now);
    // Its ack tells how lossy the path is.
    if (flow.proof.attempts() > kAttemptsToDoubt + paths_.active().round_trip() / Proof::kQuickGap)
      paths_.control_path(now).add_ping(now);
  }
  if (flow.digests_owed > 0 && sighting != nullptr) send_digest(flow, *sighting, now);
}

void Prober::send_digest(OutboundFlow& flow, const Sighting& sighting, Time now) {
  --flow.digests_owed;
  named_.find_or_add(flow.proof.id(), now) = flow.key;
  ports_asked_.find_or_add(flow.key.destination.port, now) = true;
  // Plain RTP is not sought by its length, which every call with the same codec shares.
  const bool adds_length =
      flow.proof.attempts() > kAttemptsToDoubt && flow.kind.state() != FlowKind::State::kPlainRtp;
  paths_.control_path(now).send_control(
      wire::DigestFrame{flow.proof.id(), wire::digest_of(sighting.packet.payload),
                        flow.key.source.port, flow.key.destination.port,
                        adds_length ? sighting.udp_length : uint16_t{0}},
      now);
}

void Prober::presume(const OutboundFlow& flow, const OutboundFlow& sibling, Time now) {
  const auto step = [&](Endpoint FlowKey::* end) {
    return static_cast<uint16_t>((flow.key.*end).port - (sibling.key.*end).port);
  };
  named_.find_or_add(flow.proof.id(), now) = flow.key;
  paths_.control_path(now).send_control(
      wire::PresumeFrame{flow.proof.id(), sibling.proof.id(), step(&FlowKey::source),
                         step(&FlowKey::destination)},
      now);
}

OutboundFlow* Prober::flow_of(wire::ProofId proof, Time now) {
  const FlowKey* key = named_.find(proof, now);
  OutboundFlow* flow = key != nullptr ? capture_.flows.find(*key, peer_) : nullptr;
  return flow != nullptr && flow->proof.id() == proof ? flow : nullptr;
}

OutboundFlow* Prober::on_seen(const wire::SeenFrame& seen, Time now) {
  OutboundFlow* flow = flow_of(seen.proof, now);
  if (flow == nullptr || flow->was_seen_by_peer) return nullptr;
  // Two faxes begin with the same packets, and only one of them may end at the peer.
  if (seen.destination_port != flow->key.destination.port &&
      ports_asked_.find(seen.destination_port, now) != nullptr)
    return nullptr;
  if (!flow->may_be_probed() && !flow->taken()) flow->proof.on_seen();
  flow->was_seen_by_peer = true;
  flow->digests_owed = 0;
  return flow;
}

void Prober::keep_proof(OutboundFlow& flow, Time now) {
  const SmoothedDelay& round_trip = paths_.active().history().round_trip();
  const Duration patience = std::min(round_trip.bound(), round_trip.mean() + kMostJitter) +
                            wire::kAnswerWait + kProbeRetryGap;
  const auto is_due = [&](const ProbeTimer& timer, Duration gap) {
    if (!timer.is_waiting()) return now >= timer.last + gap;
    return now >= std::max(timer.unanswered_since + patience, timer.last + kProbeRetryGap);
  };
  ProbeGroup& group = *flow.group;
  const ProbeTimer& own = flow.proof.timer();
  const Duration refresh = std::clamp(kRefreshPerFlow * static_cast<int>(group.flows),
                                      kShortestRefresh, wire::kLongestProbeGap);
  // A flow that is itself in doubt cannot speak for its group.
  const bool for_group =
      !own.is_waiting() && is_due(group.timer, last_outage_ == now ? kProbeRetryGap : kGroupGap);
  const bool for_judge = judge_.is_testing(now) && now >= last_race_ + Proof::kQuickGap;
  if (for_group) group.timer.on_probe(now);
  if (for_group || for_judge || is_due(own, refresh)) probe(flow, now);
}

void Prober::hasten(OutboundFlow& flow, Time now) {
  ProbeTimer& timer = flow.proof.timer();
  if (now >= timer.last + kGroupGap) timer.last = kLongAgo;
}

void Prober::probe(OutboundFlow& flow, Time now) {
  const bool tallied = flow.proof.stands();
  const wire::Token token = (random_number(random_) & wire::kTokenMask & ~wire::kTallied) |
                            (tallied ? wire::kTallied : 0);
  if (tallied) {
    ++races_;
    patience_.on_probe();
    patience_.on_loss(paths_.active().recent_loss(), now);
    last_race_ = now;
  }
  ++counters_.probes_sent;
  flow.proof.on_probe(now);
  Path* beside =
      paths_.are_several() ? paths_.between(flow.links, PathHealth::kGood, now) : &paths_.active();
  Path& path = beside != nullptr ? *beside : paths_.control_path(now);
  questions_.find_or_add(token, now) = {flow.key, flow.proof.id(), now, beside != nullptr};

  const auto payload = wire::encode(wire::Probe{*responder_, token});
  if (!capture_.migrator.has_lost_address(flow) && (!tallied || flow.may_be_probed()))
    capture_.devices.transmit({flow.key, flow.marks.tos, flow.marks.ttl, payload}, flow.framing,
                              {});
  const wire::TunnelProbeFrame frame{flow.proof.id(), wire::digest_of(token),
                                     flow.marks,      flow.framing.mtu,
                                     races_,          flow.links.here};
  wire::write(path.make_room(wire::max_size(frame) + wire::max_size(wire::PingFrame{}),
                             flow.marks.tos, now),
              frame);
  // If both are lost, the missing ack shows that their link is out.
  if (&path != &paths_.active()) path.add_ping(now);
}

bool Prober::has_lapsed(OutboundFlow& flow, Time now) {
  const Time too_old = lapses_if_asked_before(now);
  ProbeGroup& group = *flow.group;
  if (group.timer.unanswered_since <= too_old) group.lapse(now);
  return flow.proof.timer().unanswered_since <= too_old ||
         group.has_lapsed_since(flow.proof.last_confirmed());
}

// A short outage of the tunnel excuses unanswered probes: the direct path is no better then, and
// only the tunnel can repair the outage's last packets.
Time Prober::lapses_if_asked_before(Time now) {
  const Path& path = paths_.active();
  const Time usual = now - lapse_ - round_trip_;
  if (now >=
      path.liveness().waiting_since() + std::max(kLongestOutage, round_trip_ + Proof::kLapse))
    return usual;
  // It looks one retry ahead, so that the quicker probes of an outage start in time.
  if (path.health(now + kProbeRetryGap) <= PathHealth::kSilent) last_outage_ = now;
  return last_outage_ > usual ? std::min(now - kLongestExcuse, usual) : usual;
}

Prober::Answered Prober::on_answer(const wire::AnswerFrame& answer, bool drops, Time now) {
  Question* question = questions_.find(answer.token, now);
  if (question == nullptr || std::exchange(question->answered, true)) return {};
  OutboundFlow* flow = capture_.flows.find(question->key, peer_);
  if (flow == nullptr || flow->proof.id() != question->proof) return {};
  ++counters_.probes_answered;
  flow->proof.on_answer(now);
  if ((answer.token & wire::kTallied) != 0) {
    patience_.on_answer();
  } else {
    flow->ttl_at_peer = answer.ttl;
  }
  lapse_ = std::clamp(kProbeRetryGap * static_cast<int>(patience_.probes_to_give_up()),
                      Proof::kLapse, kLongestPatience);
  return {flow, read(answer, *question, *flow, !drops && !flow->is_guarded, now)};
}

Prober::Finding Prober::read(const wire::AnswerFrame& answer, const Question& question,
                             OutboundFlow& flow, bool compares, Time now) {
  if (answer.verdict == wire::Verdict::kMoved) return Finding::kMoved;
  if (answer.verdict != wire::Verdict::kAccepted) return Finding::kRefused;
  Proof& proof = flow.proof;
  const bool is_new_link =
      std::exchange(flow.links.there, answer.link) != answer.link && paths_.are_several();
  // Two probes that went by different links cannot be compared.
  if (compares && (is_new_link || !question.same_links)) {
    if (proof.stands()) flow.excuse_unanswered_probes();
    return paths_.is_only_elsewhere(flow.links, now) && proof.on_answer_without_tunnel()
               ? Finding::kLinkDown
               : Finding::kNothing;
  }
  // A later probe has already been answered.
  if (question.asked < proof.last_confirmed() - round_trip_ - kGroupGap) return Finding::kNothing;
  if (!flow.group->on_race(compares ? Duration(answer.lag) : 0us, proof.stands(), now))
    return Finding::kSlower;
  proof.confirm(now);
  flow.was_seen_by_peer = true;
  round_trip_ = std::min(now - question.asked, paths_.active().round_trip());
  return Finding::kConfirmed;
}

}  // namespace fectun
