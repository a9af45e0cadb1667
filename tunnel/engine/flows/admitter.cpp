#include "tunnel/engine/flows/admitter.h"

namespace fectun {

namespace {

constexpr Duration kTimeToTakeOver = 2s;

}  // namespace

const Rule* Admitter::rule_of(const OutboundFlow& flow) const {
  // The tunnel's own datagrams, to which a NAT may have given a protected port.
  if (paths_.has_remote(flow.key.destination)) return nullptr;
  return rules_.protecting_rule(flow.key, flow.inside, flow.marks.tos);
}

bool Admitter::is_at_exit(const OutboundFlow& flow) {
  if (flow.is_guarded) return true;
  return flow.place == Sighting::Place::kHook &&
         (flow.migration ? capture_.devices.is_capturing() : exits_.include(flow.framing.device));
}

// What keeps the flow out of the tunnel, whatever its probes show.
std::optional<BypassReason> Admitter::obstacle(const OutboundFlow& flow, Time now) {
  if (!prober_.has_responder()) return BypassReason::kPeerDown;
  if (flow.place == Sighting::Place::kIpsec) return BypassReason::kIpsec;
  if (!is_at_exit(flow)) return BypassReason::kOtherDevice;
  if (is_tunnel_only(flow)) return std::nullopt;
  if (now < flow.yields_until) return BypassReason::kNearerPeer;
  if (flow.exceeded_rate != 0) return BypassReason::kBulk;
  if (flow.kind.state() != FlowKind::State::kPlainRtp &&
      exits_.may_pass_through(flow.framing.device, flow.is_vpn, flow.taken()))
    return BypassReason::kCarriesTunnel;
  // A late call is better than none, which is what its own link would give.
  const auto reason = stand_down_.reason(now);
  if (reason && !paths_.is_only_elsewhere(flow.links, now)) return reason;
  if (!flow.taken() && !reason && !capture_.strain.has_room(now)) return BypassReason::kStrained;
  // If the peer's link has a new tag, only a probe can tell it. Until then, any link will do.
  const LinkPair any_there{flow.links.here, wire::kUnlisted};
  if (!flow.taken() &&
      paths_.is_better_elsewhere(paths_.knows(flow.links.there) ? flow.links : any_there, now))
    return BypassReason::kLinkDown;
  if (stand_down_.harm.holds_direct(now)) return BypassReason::kLossier;
  if (flow.group->is_held(now)) return BypassReason::kSlower;
  return std::nullopt;
}

void Admitter::seek(OutboundFlow& flow, const Sighting* sighting, Time now) {
  if (rule_of(flow) == nullptr) {
    flow.is_guarded = flow.is_guarded && !guard_.free_flow(flow.key, flow.inside, flow.told_guard);
    return;
  }
  if (!stand_down_.reason(now)) paths_.pings().note_demand(now);
  const std::optional<BypassReason> cause = obstacle(flow, now);
  if (cause.value_or(BypassReason::kLinkDown) == BypassReason::kLinkDown) {
    if (const OutboundFlow* sibling = sibling_of(flow, now)) prober_.presume(flow, *sibling, now);
  }
  if (cause) return release(flow, *cause);
  if (flow.is_guarded && rules_.allows_claim(flow.key.destination.address)) {
    flow.claim.make();
  } else {
    flow.claim.withdraw();
  }
  if (flow.claim.state() == Claim::State::kMade) return;
  if (flow.proof.has_just_begun()) flow.cause = BypassReason::kProving;
  if (prober_.has_failed(flow, now)) {
    flow.cause = flow.was_seen_by_peer ? BypassReason::kFiltered : BypassReason::kUnanswered;
    last_failure_ = now;
    if (std::ranges::all_of(paths_.open(), [=](const Path* path) {
          return path->health(now) > PathHealth::kSilent;
        }))
      flow.has_failed_on_its_link = true;
  }
  prober_.seek_proof(flow, is_tunnel_only(flow) ? nullptr : sighting, now);
}

// A taken flow between the same addresses, whose link is out. Null if there is none.
const OutboundFlow* Admitter::sibling_of(const OutboundFlow& flow, Time now) const {
  if (flow.has_failed_on_its_link || !paths_.are_several()) return nullptr;
  return taken_.find_sibling(flow.key, [&](const OutboundFlow& each) {
    return each.framing.device == flow.framing.device && paths_.is_only_elsewhere(each.links, now);
  });
}

OutboundFlow* Admitter::on_presumed(wire::ProofId proof, Time now) {
  OutboundFlow* flow = prober_.flow_of(proof, now);
  if (flow == nullptr || flow->taken() || rule_of(*flow) == nullptr) return nullptr;
  const OutboundFlow* sibling = sibling_of(*flow, now);
  if (sibling == nullptr) return nullptr;
  flow->links = sibling->links;
  flow->proof.confirm(now);
  if (!take(*flow, now)) return nullptr;
  flow->is_presumed = true;
  guard_.report_flow(flow->key, flow->told_guard, now);
  return flow;
}

// Its far end is not behind a link that is out, so it may be a neighbour of the peer's.
void Admitter::on_direct_reply(OutboundFlow& flow) {
  if (!flow.is_presumed) return;
  start_over(flow);
  flow.has_failed_on_its_link = true;
}

void Admitter::check(OutboundFlow& flow, Time now) {
  if (const std::optional<BypassReason> cause = obstacle(flow, now)) return release(flow, *cause);
  if (flow.migration) capture_.migrator.check_home(flow);
  // While the tunnel is out on the flow's own links, its probes are not expected to arrive either.
  if (paths_.is_better_elsewhere(flow.links, now)) {
    flow.excuse_unanswered_probes();
    if (flow.migration) flow.migration->link_out = now;
    if (flow.sender != nullptr && flow.sender->is_refused()) release(flow, BypassReason::kLinkDown);
  } else if (!is_tunnel_only(flow) && prober_.has_lapsed(flow, now)) {
    ++counters_.proofs_lapsed;
    interrupt(flow, flow.group->is_held(now) ? BypassReason::kSlower : BypassReason::kProving, now);
    flow.proof.lapse();
    flow.was_seen_by_peer = false;
  }
}

OutboundFlow* Admitter::on_answer(const wire::AnswerFrame& answer, Time now) {
  const auto [flow, finding] = prober_.on_answer(answer, rules_.drops(), now);
  switch (finding) {
    case Prober::Finding::kNothing:
      // The first answer tells only by which link it arrives, and RTCP's next packet is far off.
      if (flow != nullptr && !flow->taken() && flow->proof.attempts() == 1)
        prober_.probe(*flow, now);
      break;
    case Prober::Finding::kConfirmed:
      flow->is_presumed = false;
      if (!flow->taken() && (rule_of(*flow) == nullptr || obstacle(*flow, now) ||
                             waits_for_resumptions(*flow, now) || !take(*flow, now)))
        break;
      guard_.report_flow(flow->key, flow->told_guard, now);
      return flow;
    case Prober::Finding::kSlower:
      if (!flow->taken()) flow->cause = BypassReason::kSlower;
      break;
    case Prober::Finding::kMoved:
      start_over(*flow);
      break;
    case Prober::Finding::kRefused:
      if (flow->taken()) release(*flow, BypassReason::kRefused);
      flow->cause = BypassReason::kRefused;
      flow->verdict = answer.verdict;
      prober_.slow_down(*flow);
      break;
    case Prober::Finding::kLinkDown:
      release(*flow, BypassReason::kLinkDown);
  }
  return nullptr;
}

bool Admitter::take(OutboundFlow& flow, Time now) {
  if (taken_.size() >= rules_.max_flows()) {
    log_.note_over_limit("outbound flows (max_flows); further flows are not protected", now);
    flow.cause = BypassReason::kOverLimit;
    prober_.slow_down(flow);
    return false;
  }
  if (!capture_.flows.put_first(flow)) {
    OutboundFlow& holder = *capture_.flows.find(flow.key);
    if (flow.ttl_at_peer < holder.ttl_at_peer && !holder.is_guarded) {
      holder.yields_until = now + kTimeToTakeOver;
    } else {
      prober_.slow_down(flow);
    }
    return false;
  }
  flow.proof.admit();
  flow.claim.withdraw();
  taken_.add(flow);
  capture_.strain.take_room();
  flow.has_failed_on_its_link = flow.is_presumed = false;
  capture_.devices.set_taken(flow.key, flow.framing.device, true);
  capture_.migrator.update(flow);
  if (ProbeTimer& timer = flow.group->timer; timer.last == kLongAgo) timer.last = now;
  return true;
}

void Admitter::release(OutboundFlow& flow, BypassReason cause) {
  flow.cause = cause;
  flow.claim.withdraw();
  if (!flow.proof.withdraw()) return;
  taken_.erase(flow);
  capture_.migrator.stop(flow);
  capture_.devices.set_taken(flow.key, flow.framing.device, false);
}

void Admitter::on_seen(const wire::SeenFrame& seen, Time now) {
  OutboundFlow* flow = prober_.on_seen(seen, now);
  if (flow != nullptr && !flow->taken()) seek(*flow, nullptr, now);
}

void Admitter::start_over(OutboundFlow& flow) {
  release(flow, BypassReason::kProving);
  flow.proof.rename(prober_.new_proof_id());
  flow.proof.end_suspension();
}

void Admitter::interrupt(OutboundFlow& flow, BypassReason cause, Time now) {
  const bool was_on_links = flow.taken() && flow.links != LinkPair{};
  release(flow, cause);
  if (!was_on_links || paths_.best_health(now) == PathHealth::kGood) return;
  flow.proof.suspend(now);
  suspended_until_ = now + Proof::kLongestSuspension;
  last_suspension_ = now;
  first_answer_ = kNever;
}

// A flow that began while others were suspended may be one of them, as it leaves by another link.
bool Admitter::waits_for_resumptions(const OutboundFlow& flow, Time now) {
  if (flow.first_seen < last_suspension_ || now >= last_suspension_ + Proof::kLongestSuspension)
    return false;
  first_answer_ = std::min(first_answer_, now);
  return now < first_answer_ + kTimeToResume;
}

bool Admitter::may_resume_any(Time now) {
  if (now >= suspended_until_ || !prober_.has_responder()) return false;
  if (paths_.best_health(now) != PathHealth::kGood) return resumptions_.allow(now);
  suspended_until_ = kLongAgo;
  return true;
}

void Admitter::resume(OutboundFlow& flow, Time now) {
  if (!flow.proof.may_resume(now) || rule_of(flow) == nullptr ||
      !paths_.is_better_elsewhere(flow.links, now))
    return;
  flow.proof.confirm(now);
  take(flow, now);
}

}  // namespace fectun
