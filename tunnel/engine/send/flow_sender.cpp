#include "tunnel/engine/send/flow_sender.h"

namespace fectun {
namespace {

// If a slow flow's last packets were lost, the peer may have forgotten it.
constexpr Duration kReopenAfter = 3s;

}  // namespace

FlowSender::FlowSender(SendContext& context, const wire::OpenFrame& open, const FlowKey& key,
                       const Rule& rule, Time now)
    : context_(context),
      protection_(rule.protection),
      last_active_(now),
      writer_(open),
      repair_(context, writer_, counters_, settings(), now),
      key_(key),
      rule_(rule.name) {}

void FlowSender::set_rule(const Rule& rule, Time now) {
  rule_ = rule.name;
  if (rule.protection == protection_) return;
  protection_ = rule.protection;
  writer_.set_terms(wire::Terms::of(protection_));
  repair_.planner().set_settings(settings(), now);
  clamp_logged_ = false;
  reopen();
}

estimator::FecSettings FlowSender::settings() const {
  const Duration budget = peer_terms_
                              ? std::clamp(peer_terms_->budget, kMinBudget, protection_.budget)
                              : protection_.budget;
  return {protection_.scheme, budget, protection_.max_overhead, protection_.burst,
          protection_.random};
}

bool FlowSender::send(const UdpPacket& packet, Time now) {
  if (now > std::exchange(last_active_, now) + kReopenAfter) reopen();
  writer_.set_tos(packet.tos);
  if (is_refused()) {
    if (retries_.allow(now)) {
      reopen();
      writer_.make_room(context_.paths.active(), 0, now);
    }
    return false;
  }

  repair_.bulk().on_packet(packet.payload.size(), protection_.max_rate, now);
  Path* path = &context_.paths.active();
  if (repair_.video().on_packet(packet.payload.size(), now) &&
      path->allowance() != wire::Allowance::kAll) {
    // From the direct path, a relayed flow's packets would come from another address.
    if (!std::holds_alternative<wire::RelayedName>(opening().name)) return false;
    if (path->allowance() != wire::Allowance::kOwnVideo) path = context_.paths.backup_for_video();
    if (path == nullptr) {
      ++context_.counters.packets_dropped;
      note_dropped(1);
      return true;
    }
  }
  const wire::Marks marks{packet.tos, packet.ttl};
  wire::Unit unit{wire::to_stamp(now), std::nullopt, std::nullopt, packet.payload};
  if (marks != writer_.opening().marks) unit.marks = marks;
  const size_t total = packet.payload.size();
  const size_t largest = writer_.largest_payload(context_.paths.capacity());
  if (total <= largest) {
    send_unit(unit, *path, now);
    return true;
  }

  context_.paths.want_more_capacity(now);
  const size_t count = (total + largest - 1) / largest;
  for (size_t index = 0; index < count; ++index) {
    const size_t offset = total * index / count;
    unit.piece = {static_cast<uint8_t>(index), static_cast<uint16_t>(offset),
                  static_cast<uint16_t>(total)};
    unit.payload = packet.payload.subspan(offset, total * (index + 1) / count - offset);
    send_unit(unit, *path, now);
  }
  return true;
}

void FlowSender::send_unit(const wire::Unit& unit, Path& path, Time now) {
  ++counters_.packets;
  ++context_.counters.packets_sent;
  counters_.payload_bytes += unit.payload.size();
  context_.counters.payload_bytes_sent += unit.payload.size();
  repair_.send(unit, path, now);

  const fec::Code code = repair_.planner().plan().parity.stream;
  if (protection_.scheme == Scheme::kFixed && code.burst < protection_.burst &&
      repair_.planner().cadence().measured() && !std::exchange(clamp_logged_, true)) {
    context_.log.write(Severity::kNotice,
                       fmt::format("flow {} > {}: the budget holds {} of its packets, so the fixed "
                                   "code is clamped to B={}, N={}",
                                   key_.source.text(), key_.destination.text(), code.delay,
                                   code.burst, code.random));
  }
}

void FlowSender::on_report(const wire::ReportFrame& report,
                           const std::function<void(const UdpPacket&)>& on_refused, Time now) {
  if (report.serial != opening().serial) return;
  if (report.verdict == wire::Verdict::kAccepted) {
    peer_terms_ = report.terms;
    repair_.planner().set_settings(settings(), now);
    peer_delay_ = report.delay;
    counters_.lost_before_repair = report.lost_before_repair;
    counters_.lost_after_repair = report.lost_after_repair;
  } else if (!is_refused()) {
    retries_.allow(now);
    replay(expand(report.refused_from, repair_.next_sequence()), on_refused, now);
  }
  verdict_ = report.verdict;
  repair_.set_refused(is_refused());
  writer_.on_answered();
}

void FlowSender::replay(fec::Sequence from, const std::function<void(const UdpPacket&)>& visit,
                        Time now) {
  const fec::PacketWindow& window = repair_.window();
  const fec::Sequence end = repair_.next_sequence();
  // Pieces, and packets that are too old, are not sent again.
  for (from = std::max(from, end - static_cast<fec::Sequence>(counters_.packets)); from < end;
       ++from) {
    const fec::PacketWindow::Packet* packet = window.find(from);
    const bool is_fresh = packet != nullptr && now <= repair_.sent_time(*packet) + kMaxBudget;
    const auto unit = is_fresh ? wire::decode_unit(packet->bytes()) : std::nullopt;
    if (unit && !unit->piece) {
      const wire::Marks marks = unit->marks.value_or(writer_.opening().marks);
      visit({key_, marks.tos, marks.ttl, unit->payload});
    } else if (!unit || unit->piece->index == 0) {
      ++context_.counters.packets_dropped;
    }
  }
}

FlowStatus FlowSender::status() const {
  const estimator::Plan& plan = repair_.planner().plan();
  const Duration budget = settings().budget;
  const bool paced = peer_terms_ && peer_terms_->delivery == Delivery::kPaced;
  FlowCounters counters = counters_;
  for (uint64_t* count :
       {&counters.packets, &counters.lost_before_repair, &counters.lost_after_repair})
    *count += dropped_;
  return {key_,
          true,
          rule_,
          writer_.opening().terms,
          peer_terms_,
          verdict_,
          plan.parity.stream,
          plan.copies,
          counters,
          paced ? budget : std::min(peer_delay_, budget),
          plan.parity.span.overhead(),
          repair_.planner().shape().is_video()};
}

}  // namespace fectun
