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

Receiver::Receiver(PeerContext& peer, const ProbeResponder& responder)
    : context_{peer, &peer.paths.first()},
      responder_(responder),
      flows_(peer, peer.engine.inbound_prefetch, kIdleTimeout) {}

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
  flow->on_open(open, now);
  report(*flow, now);
}

void Receiver::admit(const wire::OpenFrame& open, Time now) {
  PeerContext& peer = context_.peer;
  if (open.flow < refused_.size()) {
    const RefusedOpen& earlier = refused_[open.flow];
    if (earlier.serial == open.serial && now < earlier.when + kRefusalStands)
      return refuse(open, earlier.verdict, now);
  }
  if (const auto stray = flows_.stray_to_evict(now)) {
    flows_.find(*stray)->release_all(now);
    flows_.erase(*stray);
  }
  const auto binding = open.proof ? responder_.binding(*open.proof) : nullptr;
  auto [verdict, rule] = judge(binding.get(), open.marks.tos, now);
  if (rule != nullptr && flows_.is_full()) verdict = wire::Verdict::kOverLimit;
  if (verdict == wire::Verdict::kOverLimit)
    peer.note_over_limit("inbound flows (max_flows); further flows are refused", now);
  if (verdict != wire::Verdict::kAccepted) {
    if (binding) peer.note_refusal(binding->key, verdict, now);
    refused_.resize(std::max<size_t>(refused_.size(), open.flow + 1));
    refused_[open.flow] = {open.serial, verdict, now};
    return refuse(open, verdict, now);
  }
  report(
      flows_.insert(open.flow, std::make_unique<InboundFlow>(context_, open, binding, *rule, now)),
      now);
}

void Receiver::refuse(const wire::OpenFrame& open, wire::Verdict verdict, Time now) {
  context_.peer.paths.control_path(now).send_control(
      wire::ReportFrame{open.flow, open.serial, verdict, open.first, {}}, wire::kMaxReportSize,
      now);
}

Judgement Receiver::judge(const Binding* binding, uint8_t tos, Time now) const {
  const wire::Verdict standing =
      binding != nullptr ? binding->standing(now) : wire::Verdict::kUnproven;
  if (standing != wire::Verdict::kAccepted) return {standing};
  return context_.peer.judge_proven(binding->key, binding->inside, tos);
}

void Receiver::stop_delivering(wire::FlowId id, InboundFlow& flow, wire::Verdict verdict,
                               Time now) {
  flow.refuse(verdict, now);
  report(flow, now);
  flows_.update(id, next_attention(flow));
}

void Receiver::on_data(const wire::DataFrame& frame, const Arrival& arrival) {
  if (InboundFlow* flow = usable_flow(frame.flow, arrival.now)) {
    flows_.prefetch_next(frame.flow);
    flow->on_data(frame, arrival);
    after_use(frame.flow, *flow, arrival.now);
  }
}

InboundFlow* Receiver::usable_flow(wire::FlowId id, Time now) {
  InboundFlow* flow = flows_.find(id);
  if (flow == nullptr) {
    context_.peer.paths.control_path(now).send_control(wire::UnknownFlowFrame{id},
                                                       wire::kMaxSignalSize, now);
  } else if (flow->is_refused()) {
    report(*flow, now);
    return nullptr;
  } else if (const wire::Verdict verdict = flow->binding().standing(now);
             verdict != wire::Verdict::kAccepted) {
    stop_delivering(id, *flow, verdict, now);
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
  context_.peer.paths.control_path(now).send_control(flow.make_report(now), wire::kMaxReportSize,
                                                     now);
}

void Receiver::run_timers(Time now) {
  for (auto& rescues = context_.rescues; !rescues.empty() && rescues.front().deadline <= now;
       rescues.pop_front()) {
    const Rescue& rescue = rescues.front();
    const InboundFlow* flow = flows_.find(rescue.flow);
    if (flow != nullptr && flow->was_saved(rescue.sequence))
      ++rescue.path->counters().packets_saved;
  }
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
    const auto [verdict, rule] =
        context_.peer.judge_proven(flow.key(), flow.binding().inside, flow.opening().marks.tos);
    if (rule == nullptr) {
      context_.peer.note_refusal(flow.key(), verdict, now);
      return stop_delivering(id, flow, verdict, now);
    }
    flow.set_rule(*rule);
    flow.release(now);
    flows_.update(id, next_attention(flow));
  });
}

void Receiver::end_flows(Time now) {
  flows_.for_each([&](wire::FlowId id, InboundFlow& flow) {
    flow.release_all(now);
    flows_.erase(id);
  });
  refused_.clear();
  context_.rescues.clear();
  context_.pieces = {};
}

}  // namespace fectun
