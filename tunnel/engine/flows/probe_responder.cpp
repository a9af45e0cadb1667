#include "tunnel/engine/flows/probe_responder.h"

namespace fectun {
namespace {

constexpr Duration kRecipientReviewGap = 5s;
// A recipient outlives the idle flow that may use it.
constexpr Duration kRecipientLifetime =
    wire::kProofTerm + wire::kReceiverIdleTimeout + kRecipientReviewGap;
constexpr Duration kGuardPollGap = 2ms;
constexpr int kMostNatLookups = 8;
// One tunnel probe may merely be ahead of its probe. Two in a row cast doubt on the flow.
constexpr int kLoneProbesToDoubt = 2;
// The flow's address has moved to another host, so this one must stop holding it.
constexpr int kLoneProbesToLetGo = 6;

}  // namespace

ProbeResponder::ProbeResponder(const PeerRules& rules, Capture& capture, Paths& paths,
                               TunnelExits& exits, const HarmJudge& judge, OutboundFlows& outbound,
                               GuardReporter& guard, PeerCounters& counters, PeerLog& log)
    : rules_(rules),
      capture_(capture),
      paths_(paths),
      exits_(exits),
      judge_(judge),
      outbound_(outbound),
      guard_(guard),
      counters_(counters),
      log_(log),
      races_(capture.hash_seed) {}

void ProbeResponder::on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing,
                              Time now) {
  Race& race = races_.find_or_add(wire::digest_of(token), now);
  if (race.probe) return;
  race.probe = {token, packet.key, {packet.tos, packet.ttl}, framing, now};
  ++counters_.probes_caught;
  if ((token & wire::kTallied) != 0) ++tally_.probes;
  if (race.frame) finish(*race.probe, *race.frame, race.frame_came - now, now);
}

void ProbeResponder::on_tunnel_probe(const wire::TunnelProbeFrame& frame, Time now) {
  Race& race = races_.find_or_add(frame.digest, now);
  if (race.frame) return;
  race.frame = frame;
  race.frame_came = now;
  if ((frame.digest & wire::kTallied) != 0) {
    ++tally_.tunnel_probes;
    tally_.races = frame.races;
  }
  if (race.probe) return finish(*race.probe, frame, now - race.probe->when, now);
  const auto known = recipients_.find(frame.proof);
  if (known != recipients_.end()) on_lone_tunnel_probe(*known->second, now);
}

void ProbeResponder::on_lone_tunnel_probe(ProvenRecipient& recipient, Time now) {
  // No probe can come by a link that is out.
  if (paths_.is_better_elsewhere(recipient.links, now) &&
      recipient.standing(now) == wire::Verdict::kAccepted) {
    recipient.renewed = now;
    recipient.lone_tunnel_probes = 0;
    return;
  }
  if (++recipient.lone_tunnel_probes >= kLoneProbesToDoubt)
    outbound_.on_reverse_doubted(recipient.headers.reversed(), now);
  if (recipient.lone_tunnel_probes >= kLoneProbesToLetGo) recipient.destination_hold.reset();
}

void ProbeResponder::finish(const Caught& probe, const wire::TunnelProbeFrame& frame, Duration lag,
                            Time now) {
  const LocalLinks& links = capture_.links;
  // Our link has lost the flow's address. Its gateway may bring probes for a while yet, but they
  // must not renew the proof as if it had not.
  if (const auto known = recipients_.find(frame.proof);
      known != recipients_.end() && known->second->to_link &&
      !links.has(known->second->headers.destination.address)) {
    return on_lone_tunnel_probe(*known->second, now);
  }
  const wire::Verdict verdict = bind(probe, frame, now);
  const bool tallied = (probe.token & wire::kTallied) != 0;
  if (tallied) ++tally_.pairs;
  answers_.push_back({{probe.token, verdict, std::chrono::round<std::chrono::milliseconds>(lag),
                       links.tag_of(links.with_device(probe.framing.device)), probe.marks.ttl},
                      guard_.latest()});
  const bool routine = tallied && verdict == wire::Verdict::kAccepted && lag <= wire::kMostProbeLag;
  answers_due_ = std::min(answers_due_, routine ? now + wire::kAnswerWait : now);
}

wire::Verdict ProbeResponder::bind(const Caught& probe, const wire::TunnelProbeFrame& frame,
                                   Time now) {
  const auto known = recipients_.find(frame.proof);
  const bool is_new = known == recipients_.end();
  if (is_new && recipients_.size() >= rules_.max_watched()) return wire::Verdict::kOverLimit;
  const std::shared_ptr<ProvenRecipient> recipient =
      is_new ? std::make_shared<ProvenRecipient>(rules_, capture_.migrator, probe.key)
             : known->second;
  const LocalLinks& links = capture_.links;
  const wire::LinkIndex link = links.with_device(probe.framing.device);
  // A link that comes back may be a new device.
  const bool same_place =
      recipient->framing.device == probe.framing.device ||
      (link != wire::kUnlisted && link == wire::index_of(recipient->links.here));
  if (!is_new && (recipient->headers != probe.key || !same_place)) recipient->moved = true;
  if (recipient->moved) return wire::Verdict::kMoved;

  recipient->lone_tunnel_probes = 0;
  look_inside(*recipient);
  if (const wire::Verdict verdict = recipient->judge(frame.marks.tos).verdict;
      verdict != wire::Verdict::kAccepted) {
    log_.note_refusal(probe.key, verdict, now);
    return verdict;
  }
  // What answers a download is no call either.
  if (outbound_.is_bulk(probe.key.reversed())) return wire::Verdict::kBulk;
  // The call comes by a device that the tunnel does not use, and must not be moved off it.
  if (!rules_.drops() && !exits_.include(probe.framing.device)) return wire::Verdict::kOtherDevice;
  // Our own flows have left the tunnel for the harm that it does, and acks of these would add to
  // it.
  if (!rules_.drops() && judge_.holds_direct(now)) return wire::Verdict::kHarmful;
  if (is_new && !rules_.drops()) {
    if (!capture_.strain.has_room(now)) return wire::Verdict::kStrained;
    capture_.strain.take_room();
  }

  guard_.report_reverse(probe.key.reversed(), recipient->inside.reversed(), recipient->told_guard,
                        now);
  recipient->framing = probe.framing;
  recipient->framing.mtu = frame.mtu;
  recipient->sent = frame.marks;
  recipient->seen = probe.marks;
  recipient->renewed = now;
  recipient->links = {links.tag_of(link), frame.link};
  recipient->to_link = links.has(probe.key.destination.address);
  if (const Address& own = recipient->inside.destination.address; !links.has(own)) {
    recipient->destination_hold.reset();
  } else if (!recipient->destination_hold) {
    recipient->destination_hold = capture_.holds.hold(own);
  }
  if (is_new) add(frame.proof, recipient, now);
  return wire::Verdict::kAccepted;
}

void ProbeResponder::add(wire::ProofId proof, const std::shared_ptr<ProvenRecipient>& recipient,
                         Time now) {
  const FlowKey reverse = recipient->headers.reversed();
  recipient->reverse_watch = capture_.watchlist.expect(reverse, rules_.id());
  recipients_[proof] = recipient;
  reviews_.push_back({now + kRecipientReviewGap, proof});
  outbound_.on_reverse_proven(reverse);
}

void ProbeResponder::on_presume(const wire::PresumeFrame& frame, Time now) {
  const auto found = recipients_.find(frame.sibling);
  if (found == recipients_.end()) return;
  const ProvenRecipient& sibling = *found->second;
  if (sibling.standing(now) != wire::Verdict::kAccepted ||
      !paths_.is_better_elsewhere(sibling.links, now))
    return;
  const auto known = recipients_.find(frame.proof);
  const bool is_new = known == recipients_.end();
  if (is_new && recipients_.size() >= rules_.max_watched()) return;
  // A flow that has been proven before keeps the headers that it had.
  const auto recipient = is_new ? std::make_shared<ProvenRecipient>(sibling) : known->second;
  if (is_new) {
    recipient->headers.source.port += frame.source_step;
    recipient->headers.destination.port += frame.destination_step;
    recipient->inside = recipient->headers;
    recipient->nat_lookups = 0;
    recipient->told_guard = kLongAgo;
    look_inside(*recipient);
  }
  // The flow may be for a neighbour behind the NAT of our link that is out. It is ours only if we
  // send its reverse.
  if (is_new && sibling.links.here != wire::kUnlisted &&
      !outbound_.has(recipient->headers.reversed()))
    return;
  if (recipient->moved || recipient->judge(sibling.sent.tos).verdict != wire::Verdict::kAccepted)
    return;
  recipient->renewed = now;
  guard_.report_reverse(recipient->headers.reversed(), recipient->inside.reversed(),
                        recipient->told_guard, now);
  if (is_new) add(frame.proof, recipient, now);
  // Until the guard has the reverse flow, there is no answer, and the sender asks again.
  if (guard_.is_in_force(guard_.latest()))
    paths_.control_path(now).send_control(wire::PresumedFrame{frame.proof}, now);
}

void ProbeResponder::look_inside(ProvenRecipient& recipient) const {
  if (recipient.nat_lookups == kMostNatLookups) return;
  const std::optional<FlowKey> reply = capture_.devices.opposite(recipient.headers);
  recipient.nat_lookups = reply ? kMostNatLookups : recipient.nat_lookups + 1;
  if (reply) recipient.inside = reply->reversed();
}

std::shared_ptr<Recipient> ProbeResponder::recipient(wire::ProofId proof) const {
  const auto found = recipients_.find(proof);
  return found == recipients_.end() ? nullptr : found->second;
}

void ProbeResponder::run_timers(Time now) {
  if (!answers_.empty() && (now >= answers_due_ || paths_.control_path(now).is_about_to_send(now)))
    send_answers(now);
  while (!reviews_.empty() && reviews_.front().first <= now) {
    const wire::ProofId proof = reviews_.front().second;
    reviews_.pop_front();
    ProvenRecipient& recipient = *recipients_[proof];
    if (recipient.standing(now) != wire::Verdict::kAccepted) recipient.destination_hold.reset();
    if (now >= recipient.renewed + kRecipientLifetime) {
      recipients_.erase(proof);
    } else {
      reviews_.push_back({now + kRecipientReviewGap, proof});
    }
  }
}

void ProbeResponder::send_answers(Time now) {
  bool tallied = false;
  // An answer brings the flow's first packets, and the application may reply at once. So it waits
  // until the guard has the reverse flow.
  for (; !answers_.empty() && guard_.is_in_force(answers_.front().second); answers_.pop_front()) {
    const wire::AnswerFrame& answer = answers_.front().first;
    tallied = tallied || (answer.token & wire::kTallied) != 0;
    paths_.control_path(now).send_control(answer, now);
  }
  while (answers_.size() > rules_.max_watched()) answers_.pop_front();
  answers_due_ = answers_.empty() ? kNever : now + kGuardPollGap;
  if (!tallied || !tallies_.allow(now)) return;
  tally_.packets = static_cast<uint32_t>(counters_.packets_expected);
  tally_.arrived = static_cast<uint32_t>(counters_.packets_arrived);
  tally_.delivered = static_cast<uint32_t>(counters_.packets_admitted);
  paths_.control_path(now).send_control(tally_, now);
}

Time ProbeResponder::next_deadline() const {
  return std::min(answers_due_, reviews_.empty() ? kNever : reviews_.front().first);
}

void ProbeResponder::clear() {
  races_.clear();
  recipients_.clear();
  reviews_.clear();
  answers_.clear();
  answers_due_ = kNever;
}

}  // namespace fectun
