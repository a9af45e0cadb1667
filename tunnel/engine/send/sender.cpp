#include "tunnel/engine/send/sender.h"

namespace fectun {
namespace {

// Shorter than the receiver's, so that a flow which resumes is never one that it has forgotten.
constexpr Duration kIdleTimeout = 30s;
// A stalled link may bring a flow's last packets after the next flow has been opened by another.
constexpr Duration kRest = 10s;

}  // namespace

Sender::Sender(PeerContext& peer)
    : context_{peer, Resender(peer.paths, *this), BackupCopier(peer.paths, *this), {}},
      flows_(peer, peer.engine.outbound_prefetch, kIdleTimeout),
      ids_(0, FlowKeyHash{peer.engine.hash_seed}) {}

void Sender::send(const UdpPacket& packet, const Origin& origin, Time now) {
  auto known = ids_.find(packet.key);
  if (known != ids_.end() && flows_.find(known->second)->proof() != origin.proof) {
    end_flow(packet.key);
    known = ids_.end();
  }
  if (known != ids_.end()) context_.peer.engine.outbound_prefetch.note(*known);
  const std::optional<wire::FlowId> id =
      known != ids_.end() ? known->second : open_flow(packet, origin, now);
  if (!id) return;
  flows_.prefetch_next(*id);
  OutboundFlow& flow = *flows_.find(*id);
  const size_t footprint = flow.footprint();
  flow.send(packet, now);
  flows_.update(*id, flow.repair().parity_deadline());
  if (flows_.is_over_memory() && flow.footprint() > footprint) {
    context_.peer.note_over_limit("memory for outbound flows", now);
    end_flow(*id, flow);
  }
}

std::optional<wire::FlowId> Sender::open_flow(const UdpPacket& packet, const Origin& origin,
                                              Time now) {
  PeerContext& peer = context_.peer;
  const Rule* rule =
      peer.engine.policy().protecting_rule(peer.policy.name, packet.key, origin.inside, packet.tos);
  if (rule == nullptr) {
    peer.engine.bypass(packet);
    return std::nullopt;
  }
  if (const auto stray = flows_.stray_to_evict(now)) end_flow(*stray, *flows_.find(*stray));
  if (flows_.is_full()) {
    peer.note_over_limit("outbound flows (max_flows); further flows are not protected", now);
    peer.bypass_or_drop(packet);
    return std::nullopt;
  }
  while (!resting_ids_.empty() && (now >= resting_ids_.front().first + kRest ||
                                   flows_.size() + resting_ids_.size() == kMaxFlowIds)) {
    free_ids_.push(resting_ids_.front().second);
    resting_ids_.pop_front();
  }
  if (free_ids_.empty())
    free_ids_.push(static_cast<wire::FlowId>(flows_.size() + resting_ids_.size()));
  const wire::FlowId id = free_ids_.top();
  free_ids_.pop();
  flows_.insert(
      id, std::make_unique<OutboundFlow>(context_, id, next_serial_++, packet, origin, *rule, now));
  ids_[packet.key] = id;
  return id;
}

void Sender::end_flow(wire::FlowId id, const OutboundFlow& flow) {
  ids_.erase(flow.key());
  if (context_.peer.paths.are_several()) {
    resting_ids_.push_back({flow.last_active(), id});
  } else {
    free_ids_.push(id);
  }
  flows_.erase(id);
}

void Sender::end_flow(const FlowKey& key) {
  if (const auto known = ids_.find(key); known != ids_.end())
    end_flow(known->second, *flows_.find(known->second));
}

void Sender::on_report(const wire::ReportFrame& report, Time now) {
  if (OutboundFlow* flow = flows_.find(report.flow)) flow->on_report(report, now);
}

void Sender::on_unknown_flow(wire::FlowId id) {
  if (OutboundFlow* flow = flows_.find(id)) flow->on_unknown_to_peer();
}

void Sender::run_timers(Time now) {
  context_.resender.run(std::exchange(has_new_acks_, false), now);
  context_.backup_copier.run(now);
  flows_.run_timers(
      now,
      [&](OutboundFlow& flow) {
        flow.repair().flush_parity(now);
        return flow.repair().parity_deadline();
      },
      [&](wire::FlowId id, const OutboundFlow& flow) { end_flow(id, flow); });
}

void Sender::apply_policy(Time now) {
  const PeerContext& peer = context_.peer;
  flows_.for_each([&](wire::FlowId id, OutboundFlow& flow) {
    flow.set_rule(peer.engine.policy().protecting_rule(peer.policy.name, flow.key(), flow.inside(),
                                                       flow.tos()),
                  now);
    flows_.update(id, flow.repair().parity_deadline());
  });
}

void Sender::reopen_flows() {
  flows_.for_each([](wire::FlowId, OutboundFlow& flow) { flow.reopen(); });
}

void Sender::end_flows() {
  flows_.for_each([&](wire::FlowId id, const OutboundFlow& flow) { end_flow(id, flow); });
}

bool Sender::is_refused(const FlowKey& key) const {
  const auto known = ids_.find(key);
  return known != ids_.end() && flows_.find(known->second)->is_refused();
}

OutboundFlow* Sender::flow_of(const SentPacket& packet) const {
  OutboundFlow* flow = flows_.find(packet.flow);
  return flow != nullptr && flow->serial() == packet.serial ? flow : nullptr;
}

bool Sender::wants_copy(const SentPacket& packet, const estimator::PathOdds::Worth& worth,
                        Time now) {
  OutboundFlow* flow = flow_of(packet);
  return flow != nullptr && flow->repair().planner().wants_copy(worth, now);
}

bool Sender::resend(const SentPacket& packet, Path& path, Time now) {
  OutboundFlow* flow = flow_of(packet);
  return flow != nullptr && flow->repair().resend(packet, path, now);
}

void Sender::on_copy_arrived(const SentPacket& packet, bool asked) {
  context_.backup_copier.on_copy_arrived(packet);
  OutboundFlow* flow = flow_of(packet);
  if (flow != nullptr && asked) flow->repair().on_asked_copy_arrived(packet.sequence);
}

}  // namespace fectun
