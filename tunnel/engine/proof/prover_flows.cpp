// Which flows a prover remembers, and for how long.
#include "tunnel/engine/proof/prover.h"

namespace fectun {
namespace {

constexpr Duration kReviewGap = 1s;
constexpr Duration kStrayLifetime = 2s;
constexpr Duration kTakenWhileIdle = 10s;
// Long enough that a pause in speech does not start its probes anew.
constexpr Duration kLifetime = 60s;
constexpr Duration kShownWhileIdle = 3s;
constexpr int kMostLookedAt = 16;

// A flow whose link is out cannot be proven afresh, so it is kept through a call's being on hold.
constexpr Duration kKeptWithoutLink = 10min;

}  // namespace

void Prover::run_timers(Time now) {
  if (now < suspended_until_) resume(now);
  while (next_deadline() <= now) {
    Candidate& flow = *reviews_.front().second;
    reviews_.pop_front();
    const Duration idle = now - flow.last_seen;
    const bool stray = flow.last_seen < flow.first_seen + kQuickGap * kQuickProbes;
    const bool kept = flow.taken && idle < kKeptWithoutLink && peer_.paths.is_down(flow.links);
    if (!kept && idle >= (stray ? kStrayLifetime : kLifetime)) {
      erase(flow, now);
      continue;
    }
    reviews_.push_back({std::chrono::ceil<std::chrono::seconds>(now + kReviewGap / 2), &flow});
    count_as_direct(flow, !stray && rule_if_direct(flow, now) != nullptr);
    if (!flow.taken) continue;
    if (kept) {
      if (now >= flow.asking.last + kLongestRefresh) probe(flow, now);
    } else if (idle >= kTakenWhileIdle) {
      release(flow, BypassReason::kProving, now);
      flow.proof = next_proof_++;
      sender_.end_flow(flow.header.key);
    } else if (idle >= kReviewGap && flow.asking.last < flow.last_seen) {
      // NATs on the way then keep the flow for as long as its last packet would have made them.
      probe(flow, now);
    }
  }
}

void Prover::end_flows(Time now) {
  for (; !reviews_.empty(); reviews_.pop_front()) erase(*reviews_.front().second, now);
  questions_.clear();
}

bool Prover::has_taken(const FlowKey& key) const {
  const Candidate* flow = find(key);
  return flow != nullptr && flow->taken;
}

std::vector<DirectFlow> Prover::direct_flows(Time now) const {
  std::vector<DirectFlow> flows;
  for (const auto& [key, flow] : flows_) {
    if (const Rule* rule = rule_if_direct(*flow, now))
      flows.push_back({key, rule->name, flow->cause, flow->verdict, flow->framing.device});
  }
  return flows;
}

const Rule* Prover::rule_if_direct(const Candidate& flow, Time now) const {
  if (flow.taken || now > flow.last_seen + kShownWhileIdle) return nullptr;
  const Watchlist::Holding* holding = peer_.engine.watchlist.find(flow.header.key);
  const bool is_held = holding != nullptr && holding->released == kNever;
  return is_held ? nullptr : rule_of(flow);
}

void Prover::count_as_direct(Candidate& flow, bool direct) {
  direct_ -= std::exchange(flow.counted_as_direct, direct) ? 1 : 0;
  direct_ += direct ? 1 : 0;
}

Prover::Candidate* Prover::find(const FlowKey& key) const {
  const auto found = flows_.find(key);
  return found == flows_.end() ? nullptr : found->second.get();
}

Prover::Candidate* Prover::add(const Sighting& sighting, Time now) {
  if (flows_.size() >= peer_.engine.most_watched() && !evict_one(now)) {
    peer_.note_over_limit("watched flows (twice max_flows); further flows are not protected", now);
    return nullptr;
  }
  Candidate& flow = *(flows_[sighting.packet.key] = std::make_unique<Candidate>());
  flow.header = sighting.packet;
  flow.inside = peer_.engine.inside_of_outbound(sighting);
  flow.framing = sighting.framing;
  flow.place = sighting.place;
  flow.proof = next_proof_++;
  flow.first_seen = now;
  flow.find_link(peer_.engine.links);
  join_lane(flow);
  reviews_.push_back({std::chrono::ceil<std::chrono::seconds>(now + kReviewGap / 2), &flow});
  return &flow;
}

bool Prover::evict_one(Time now) {
  for (int looked = 0; looked < kMostLookedAt; ++looked) {
    Candidate& flow = *reviews_.front().second;
    const Time last_review = reviews_[reviews_.size() - 1].first;
    reviews_.pop_front();
    if (!flow.taken && (rule_of(flow) == nullptr || now > flow.last_seen + kLapse)) {
      erase(flow, now);
      return true;
    }
    reviews_.push_back({last_review, &flow});
  }
  return false;
}

void Prover::erase(Candidate& flow, Time now) {
  release(flow, BypassReason::kProving, now);
  leave_lane(flow);
  count_as_direct(flow, false);
  const FlowKey key = flow.header.key;
  sender_.end_flow(key);
  flows_.erase(key);
}

// A flow that mixes classes, as bundled audio and video do, stays in the lane of its first.
void Prover::join_lane(Candidate& flow) {
  const auto& [source, destination] = flow.header.key;
  flow.lane = lanes_.try_emplace({source.address, destination.address, flow.header.tos >> 2}).first;
  ++flow.lane->second.flows;
}

void Prover::leave_lane(Candidate& flow) {
  if (--flow.lane->second.flows == 0) lanes_.erase(flow.lane);
}

}  // namespace fectun
