#include "tunnel/engine/proof/probe_responder.h"

namespace fectun {
namespace {

// A binding outlives the idle flow that may hold it.
constexpr Duration kBindingLifetime = 55s;
constexpr int kLookups = 8;
constexpr Duration kBindingReviewGap = 5s;
// Its address has moved to another host, which this one must not go on answering for.
constexpr int kLoneTwinsToLetGo = 6;
// One may merely be ahead of its probe.
constexpr int kLoneTwinsToDoubt = 2;

}  // namespace

ProbeResponder::ProbeResponder(PeerContext& peer, const HarmJudge& judge, Prover& prover)
    : peer_(peer), judge_(judge), prover_(prover), races_(peer.engine.hash_seed) {}

void ProbeResponder::on_probe(wire::Token token, const UdpPacket& packet, const Framing& framing,
                              Time now) {
  Race& race = races_.find_or_add(wire::digest_of(token), now);
  if (race.probe) return;
  race.probe = {token, packet.key, {packet.tos, packet.ttl}, framing, now};
  ++peer_.counters.probes_caught;
  if ((token & wire::kTallied) != 0) ++tally_.probes;
  if (race.tunnel_probe) finish(*race.probe, *race.tunnel_probe, race.twin_came - now, now);
}

void ProbeResponder::on_tunnel_probe(const wire::TunnelProbeFrame& tunnel_probe, Time now) {
  Race& race = races_.find_or_add(tunnel_probe.digest, now);
  if (race.tunnel_probe) return;
  race.tunnel_probe = tunnel_probe;
  race.twin_came = now;
  if ((tunnel_probe.digest & wire::kTallied) != 0) {
    ++tally_.tunnel_probes;
    tally_.races = tunnel_probe.races;
  }
  if (race.probe) return finish(*race.probe, tunnel_probe, now - race.probe->when, now);
  const auto known = bindings_.find(tunnel_probe.proof);
  if (known != bindings_.end()) on_lone_twin(*known->second, now);
}

void ProbeResponder::on_lone_twin(Binding& binding, Time now) {
  // No probe can come by a link that is out.
  if (peer_.paths.is_cut(binding.links, now) && binding.standing(now) == wire::Verdict::kAccepted) {
    binding.renewed = now;
    binding.lone_twins = 0;
    return;
  }
  if (++binding.lone_twins >= kLoneTwinsToDoubt) prover_.refresh(binding.key.reversed(), now);
  if (binding.lone_twins >= kLoneTwinsToLetGo) binding.held.reset();
}

void ProbeResponder::finish(const Caught& probe, const wire::TunnelProbeFrame& tunnel_probe,
                            Duration lag, Time now) {
  const LocalLinks& links = peer_.engine.links;
  // A gateway may go on bringing it for a while, but the peer must not count on that.
  if (const auto known = bindings_.find(tunnel_probe.proof);
      known != bindings_.end() && known->second->to_link &&
      !links.has(known->second->key.destination.address)) {
    return on_lone_twin(*known->second, now);
  }
  const wire::Verdict verdict = bind(probe, tunnel_probe, now);
  const bool tallied = (probe.token & wire::kTallied) != 0;
  if (tallied) ++tally_.pairs;
  answers_.push_back({probe.token, verdict, std::chrono::round<std::chrono::milliseconds>(lag),
                      links.tag_of(links.with_device(probe.framing.device))});
  const bool routine =
      tallied && verdict == wire::Verdict::kAccepted && lag <= ProbeGroup::kMostLag;
  answers_due_ = std::min(answers_due_, routine ? now + kAnswerWait : now);
}

wire::Verdict ProbeResponder::bind(const Caught& probe, const wire::TunnelProbeFrame& tunnel_probe,
                                   Time now) {
  const auto known = bindings_.find(tunnel_probe.proof);
  const bool is_new = known == bindings_.end();
  if (is_new && bindings_.size() >= peer_.engine.most_watched()) return wire::Verdict::kOverLimit;
  const std::shared_ptr<Binding> binding =
      is_new ? std::make_shared<Binding>(
                   Binding{.key = probe.key, .inside = probe.key, .lookups_left = kLookups})
             : known->second;
  const LocalLinks& links = peer_.engine.links;
  const wire::LinkIndex link = links.with_device(probe.framing.device);
  // A link that comes back may be a new device.
  const bool same_place = binding->framing.device == probe.framing.device ||
                          (link != wire::kUnlisted && link == wire::index_of(binding->links.here));
  if (!is_new && (binding->key != probe.key || !same_place)) binding->moved = true;
  if (binding->moved) return wire::Verdict::kMoved;

  binding->lone_twins = 0;
  look_inside(*binding);
  if (const wire::Verdict verdict =
          peer_.judge_proven(binding->key, binding->inside, tunnel_probe.marks.tos).verdict;
      verdict != wire::Verdict::kAccepted) {
    peer_.note_refusal(probe.key, verdict, now);
    return verdict;
  }
  // The call has a line of its own, which the tunnel would take it off.
  if (!peer_.leaves_by(probe.framing.device)) return wire::Verdict::kOtherDevice;
  // The acks of its flows would still load the path that we have left.
  if (judge_.holds_direct(now)) return wire::Verdict::kHarmful;

  binding->framing = probe.framing;
  binding->framing.mtu = tunnel_probe.mtu;
  binding->sent = tunnel_probe.marks;
  binding->seen = probe.marks;
  binding->renewed = now;
  binding->links = {links.tag_of(link), tunnel_probe.link};
  binding->to_link = links.has(probe.key.destination.address);
  if (const Address& own = binding->inside.destination.address; !links.has(own)) {
    binding->held.reset();
  } else if (!binding->held) {
    binding->held = peer_.engine.migrations.hold(own);
  }
  if (is_new) {
    binding->lead = peer_.engine.watchlist.add_proven(probe.key, peer_.id);
    bindings_[tunnel_probe.proof] = binding;
    reviews_.push_back({now + kBindingReviewGap, tunnel_probe.proof});
    prover_.try_again(probe.key.reversed());
  }
  return wire::Verdict::kAccepted;
}

void ProbeResponder::look_inside(Binding& binding) const {
  if (binding.lookups_left == 0) return;
  const std::optional<FlowKey> reply = peer_.engine.devices.opposite(binding.key);
  binding.lookups_left = reply ? 0 : binding.lookups_left - 1;
  if (reply) binding.inside = reply->reversed();
}

std::shared_ptr<const Binding> ProbeResponder::binding(wire::ProofId proof) const {
  const auto found = bindings_.find(proof);
  return found == bindings_.end() ? nullptr : found->second;
}

void ProbeResponder::run_timers(Time now) {
  if (!answers_.empty() &&
      (now >= answers_due_ || peer_.paths.control_path(now).is_about_to_send(now)))
    send_answers(now);
  while (!reviews_.empty() && reviews_.front().first <= now) {
    const wire::ProofId proof = reviews_.front().second;
    reviews_.pop_front();
    Binding& binding = *bindings_[proof];
    if (binding.standing(now) != wire::Verdict::kAccepted) binding.held.reset();
    if (now >= binding.renewed + kBindingLifetime) {
      bindings_.erase(proof);
    } else {
      reviews_.push_back({now + kBindingReviewGap, proof});
    }
  }
}

void ProbeResponder::send_answers(Time now) {
  bool tallied = false;
  for (; !answers_.empty(); answers_.pop_front()) {
    tallied = tallied || (answers_.front().token & wire::kTallied) != 0;
    peer_.paths.control_path(now).send_control(answers_.front(), wire::kAnswerSize, now);
  }
  answers_due_ = kNever;
  if (!tallied || !tallies_.allow(now)) return;
  const PeerCounters& counters = peer_.counters;
  tally_.packets = static_cast<uint32_t>(counters.packets_expected);
  tally_.arrived = static_cast<uint32_t>(counters.packets_arrived);
  tally_.delivered = static_cast<uint32_t>(counters.packets_delivered);
  peer_.paths.control_path(now).send_control(tally_, wire::kTallySize, now);
}

Time ProbeResponder::next_deadline() const {
  return std::min(answers_due_, reviews_.empty() ? kNever : reviews_.front().first);
}

void ProbeResponder::clear() {
  races_.clear();
  bindings_.clear();
  reviews_.clear();
  answers_.clear();
  answers_due_ = kNever;
}

}  // namespace fectun
