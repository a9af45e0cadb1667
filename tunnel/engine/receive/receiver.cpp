#include "tunnel/engine/receive/receiver.h"

namespace fectun {
namespace {

constexpr Duration kIdleTimeout = 35s;
// Until the sender asks again. It sends all of a refused flow's packets directly, so accepting
// the later ones meanwhile would deliver those twice.
constexpr Duration kRefusalStands = 900ms;

Time next_attention(const InboundFlow& flow) {
  return std::min(flow.next_release(), flow.next_report());
}

}  // namespace

Receiver::Receiver(PeerContext& peer) : context_{peer, {}, {}}, flows_(peer, kIdleTimeout) {}

void Receiver::on_open(const wire::OpenFrame& open, Time now) {
  InboundFlow* flow = flows_.find(open.flow);
  if (flow == nullptr) return admit(open, now);
  const auto newer_by = static_cast<int32_t>(open.serial - flow->opening().serial);
  if (newer_by < 0) return;
  // A refused flow is asked for again once the sender has moved past what it sent in vain.
  if (newer_by > 0 || (flow->is_refused() && open.first != flow->opening().first)) {
    flow->release_all(now);
    flows_.erase(open.flow);
    return admit(open, now);
  }
  flow->set_peer_terms(open.terms);
  report(*flow, now);
}

void Receiver::admit(const wire::OpenFrame& open, Time now) {
  PeerContext& peer = context_.peer;
  if (open.flow < refused_.size()) {
    const RefusedOpen& earlier = refused_[open.flow];
    if (earlier.serial == open.serial && now < earlier.when + kRefusalStands)
      return refuse(open, earlier.verdict, now);
  }
  const bool mapped = peer.policy.behind_nat;
  FlowKey key = open.key;
  if (mapped) key.source.address = peer.link.route().remote.address;
  auto [verdict, rule] = judge(key, open.marks.tos, mapped);
  NatTable::Handle mapping;
  if (rule != nullptr && mapped && !flows_.is_full()) {
    mapping = peer.engine.nat.map(peer.id, open.key, key.source.address);
  }
  if (rule != nullptr && (flows_.is_full() || (mapped && !mapping))) {
    peer.note_over_limit("inbound flows (max_flows); further flows are refused", now);
    verdict = wire::Verdict::kOverLimit;
  }
  if (verdict != wire::Verdict::kAccepted) {
    note_refusal(open.key, verdict, now);
    refused_.resize(std::max<size_t>(refused_.size(), open.flow + 1));
    refused_[open.flow] = {open.serial, verdict, now};
    return refuse(open, verdict, now);
  }
  report(
      flows_.insert(open.flow, std::make_unique<InboundFlow>(context_, open, mapping, *rule, now)),
      now);
}

void Receiver::refuse(const wire::OpenFrame& open, wire::Verdict verdict, Time now) {
  context_.peer.link.send_control(
      wire::ReportFrame{open.flow, open.serial, verdict, open.first, {}}, wire::kMaxReportSize,
      now);
}

Receiver::Judgement Receiver::judge(const FlowKey& key, uint8_t tos, bool mapped) const {
  const PeerContext& peer = context_.peer;
  const Policy& policy = peer.engine.policy;
  const Address& source = key.source.address;
  const Address& destination = key.destination.address;
  const auto owns_source = [&](const PeerPolicy& other) { return other.owns(source); };
  const bool entitled =
      mapped ? peer.policy.behind_nat && std::ranges::none_of(policy.peers, owns_source)
             : owns_source(peer.policy);
  if (!entitled || !source.is_remote_unicast() || source.is_v4() != destination.is_v4()) {
    return {wire::Verdict::kWrongSource};
  }
  const Rule* rule = policy.protecting_rule(peer.policy.name, key, tos);
  if (rule == nullptr || !destination.is_remote_unicast() ||
      key.destination.port == policy.listen_port) {
    return {wire::Verdict::kNotInPolicy};
  }
  return {wire::Verdict::kAccepted, rule};
}

void Receiver::note_refusal(const FlowKey& key, wire::Verdict verdict, Time now) {
  ++context_.peer.counters.flows_refused;
  last_refusal_ = {key, verdict, now};
  if (verdict == wire::Verdict::kOverLimit || !refusal_warnings_.allow(now)) return;
  context_.peer.log(Severity::kWarning,
                    fmt::format("refused its flow {} > {}: {}", key.source.text(),
                                key.destination.text(), describe(verdict)));
}

void Receiver::on_data(const wire::DataFrame& frame, const Arrival& arrival) {
  if (InboundFlow* flow = usable_flow(frame.flow, arrival.now)) {
    flow->on_data(frame, arrival);
    after_use(frame.flow, *flow, arrival.now);
  }
}

void Receiver::on_parity(const wire::ParityFrame& frame, Time now) {
  if (InboundFlow* flow = usable_flow(frame.flow, now)) {
    flow->on_parity(frame, now);
    after_use(frame.flow, *flow, now);
  }
}

InboundFlow* Receiver::usable_flow(wire::FlowId id, Time now) {
  InboundFlow* flow = flows_.find(id);
  if (flow == nullptr) {
    context_.peer.link.send_control(wire::UnknownFlowFrame{id}, wire::kMaxSignalSize, now);
  } else if (flow->is_refused()) {
    report(*flow, now);
    return nullptr;
  }
  return flow;
}

void Receiver::after_use(wire::FlowId id, InboundFlow& flow, Time now) {
  flows_.update(id, next_attention(flow));
  if (!flows_.is_over_memory()) return;
  context_.peer.note_over_limit("memory for inbound flows", now);
  flow.refuse(wire::Verdict::kOverLimit, now);
  flows_.update(id, next_attention(flow));
}

void Receiver::report(InboundFlow& flow, Time now) {
  context_.peer.link.send_control(flow.make_report(now), wire::kMaxReportSize, now);
}

void Receiver::run_timers(Time now) {
  flows_.run_timers(
      now,
      [&](InboundFlow& flow) {
        flow.release(now);
        if (now >= flow.next_report()) report(flow, now);
        return next_attention(flow);
      },
      [&](wire::FlowId id, const InboundFlow&) { flows_.erase(id); });
}

void Receiver::apply_policy(Time now) {
  flows_.for_each([&](wire::FlowId id, InboundFlow& flow) {
    if (flow.is_refused()) return;
    FlowKey key = flow.key();
    key.source.port = flow.opening().key.source.port;
    if (const auto [verdict, rule] = judge(key, flow.opening().marks.tos, flow.is_mapped());
        rule != nullptr) {
      flow.set_rule(*rule);
      flow.release(now);
    } else {
      note_refusal(key, verdict, now);
      flow.refuse(verdict, now);
      report(flow, now);
    }
    flows_.update(id, next_attention(flow));
  });
}

void Receiver::end_flows(Time now) {
  flows_.for_each([&](wire::FlowId id, InboundFlow& flow) {
    flow.release_all(now);
    flows_.erase(id);
  });
  refused_.clear();
  context_.clock = {};
  context_.pieces = {};
}

}  // namespace fectun
