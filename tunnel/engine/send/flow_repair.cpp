#include "tunnel/engine/send/flow_repair.h"

namespace fectun {
namespace {

using Purpose = estimator::Planner::Purpose;

constexpr size_t kMaxUnjudged = 4096;

}  // namespace

FlowRepair::FlowRepair(SendContext& context, FlowWriter& writer, FlowCounters& counters,
                       const estimator::FecSettings& settings, Time now)
    : context_(context),
      writer_(writer),
      counters_(counters),
      planner_(context.statistics, settings, now),
      spans_(encoder_.window(), planner_) {}

void FlowRepair::send(const wire::Unit& unit, Path& path, Time now) {
  const size_t size = unit.payload.size();
  path.congestion().on_payload(size, planner_.shape().is_video());
  report_fates(now);
  const estimator::Plan& plan = planner_.on_packet(size, conditions(now), now);
  context_.paths.alignment().on_packet(planner_.cadence().interval(), now);
  encoder_.set_code(plan.parity.stream);
  if (plan.parity.stream.protects())
    context_.counters.redundancy_sum += 1 - plan.parity.stream.rate();
  context_.counters.redundancy_sum += 1 - 1 / (1 + plan.parity.span.overhead());
  keep_what_is_needed(path, now);

  // A packet and its parity go in one datagram where they can, since the code counts on that.
  std::array<uint8_t, wire::kMaxUnitHeadSize> head_bytes;
  Writer head(head_bytes);
  wire::write_head(head, unit);
  const size_t expected =
      wire::kMaxDataHeadSize + head.size() + size + std::exchange(last_parity_size_, 0);
  writer_.make_room(path, std::min(expected, writer_.room(path)), now);
  if (spans_.may_ride(now)) send_span_parity(now);
  fec::PacketWindow::Packet& packet =
      encoder_.push(head.written(), unit.payload, context_.scratch,
                    [&](const fec::Parity& parity) { send_parity(parity, now); });
  packet.mark = static_cast<uint32_t>(now.time_since_epoch().count());
  send_data(packet, path, false, now);
  spans_.on_packet(packet, now);

  const wire::OpenFrame& open = writer_.opening();
  SentPacket sent{open.flow,
                  open.serial,
                  packet.sequence,
                  {path.id(), path.number()},
                  now,
                  now + planner_.settings().budget};
  if (plan.backed_up) context_.backup_copier.track(sent);
  sent.deadline = now + plan.last_copy;
  if (plan.copies) context_.resender.track({sent, plan.step, plan.stagger});
  if (!planner_.learns()) return;
  if (unjudged_.size() == kMaxUnjudged) unjudged_.pop_front();
  unjudged_.push_back({sent.datagram, now, static_cast<uint16_t>(size), plan.copies, false});
}

// For the packet after the one that is about to be sent.
void FlowRepair::note_for_prefetch(PrefetchList& prefetch) const {
  const fec::Sequence next = next_sequence() + 1;
  const fec::Code code = encoder_.code();
  for (const Bytes cells : window().cells(next - (code.protects() ? code.length() - 1 : 0), next))
    prefetch.note(cells.data(), cells.size());
}

estimator::Conditions FlowRepair::conditions(Time now) const {
  const Paths& paths = context_.paths;
  const Path& path = paths.active();
  return {path.odds(),
          path.round_trip(),
          path.usual_round_trip(),
          path.jitter_margin(),
          path.history().last_loss(),
          bulk_.is_bulk(now) ? 0 : path.congestion().allowance(),
          path.may_stall(now),
          path.is_metered(),
          paths.backup() != nullptr};
}

void FlowRepair::report_fates(Time now) {
  const Paths& paths = context_.paths;
  for (; !unjudged_.empty(); unjudged_.pop_front()) {
    const Unjudged& packet = unjudged_.front();
    const Path& path = paths[packet.datagram.path];
    const SentHistory& history = path.history();
    if (!history.is_settled(packet.datagram.number) && &path == &paths.active()) break;
    estimator::Fate fate = estimator::Fate::kArrived;
    if (history.fate(packet.datagram.number) == SentHistory::Fate::kMissing) {
      const Time copies_settle = packet.sent + planner_.plan().budget + 2 * history.ack_wait();
      if (packet.may_be_copied && !packet.asked_copy_arrived && now < copies_settle) break;
      fate = packet.asked_copy_arrived ? estimator::Fate::kAskedFor : estimator::Fate::kLost;
    }
    planner_.observe(packet.sent, packet.size, fate);
  }
}

void FlowRepair::on_asked_copy_arrived(fec::Sequence sequence) {
  const auto behind = static_cast<size_t>(encoder_.next_sequence() - sequence);
  if (behind <= unjudged_.size()) unjudged_[unjudged_.size() - behind].asked_copy_arrived = true;
}

// Grows the window to hold what may still be repaired, or handed back if the peer refuses the flow.
void FlowRepair::keep_what_is_needed(const Path& path, Time now) {
  fec::PacketWindow& window = encoder_.window();
  const estimator::Plan& plan = planner_.plan();
  const bool needs_more =
      plan.copies || plan.backed_up || plan.parity.span.protects() || !writer_.is_answered();
  if (!needs_more || window.capacity() >= fec::PacketWindow::kMaxCapacity) return;
  const auto* oldest = window.find(next_sequence() - static_cast<fec::Sequence>(window.capacity()));
  const Duration kept =
      plan.backed_up ? planner_.settings().budget + path.usual_round_trip() : plan.budget;
  if (oldest != nullptr && now <= sent_time(*oldest) + kept) window.double_capacity();
}

void FlowRepair::send_data(const fec::PacketWindow::Packet& packet, Path& path, bool copy,
                           Time now) {
  const bool resendable = planner_.plan().copies || planner_.plan().backed_up;
  writer_.write_data(packet, resendable, copy, path, now);
  const bool prompt = resendable && &path == &context_.paths.active();
  path.ask_for_ack(prompt ? Urgency::kPrompt : Urgency::kLazy);
}

bool FlowRepair::resend(const SentPacket& sent, Path& path, Time now) {
  const fec::PacketWindow::Packet* packet = encoder_.window().find(sent.sequence);
  if (packet == nullptr) return false;
  const size_t size = wire::decode_unit(packet->bytes())->payload.size();
  // A congested backup is asked later, not refused: its copy may be the only one to arrive.
  const bool same_path = path.id() == sent.datagram.path;
  if (size > writer_.largest_payload(path.capacity()) ||
      (size > estimator::VideoGate::kLargestSpeech && !may_repair_video(path, now)) ||
      (same_path && !path.congestion().may_spend(size + planner_.reserve_for_voice())) ||
      !spend(size, path, same_path ? Purpose::kRepair : Purpose::kBackupCopy, now)) {
    return false;
  }
  context_.counters.resent_bytes += size;
  send_data(*packet, path, true, now);
  path.allow_ecn(now);
  return true;
}

void FlowRepair::send_parity(const fec::Parity& parity, Time now) {
  const size_t size = parity.size();
  Path& path = context_.paths.active();
  if (size == 0 || !may_repair_video(path, now) || !spend(size, path, Purpose::kRepair, now))
    return;
  context_.counters.parity_bytes_sent += size;
  const size_t written = writer_.write_parity(parity, path, now);
  last_parity_size_ += static_cast<uint32_t>(written);
  if (written > 0 && planner_.settings().weighs()) path.allow_ecn(now);
}

void FlowRepair::send_span_parity(Time now) {
  auto [parity, count] = spans_.take(now);
  const size_t size = count * parity.symbol_size;
  Path& path = context_.paths.active();
  if (size == 0 || !may_repair_video(path, now) || !spend(size, path, Purpose::kRepair, now))
    return;
  context_.counters.parity_bytes_sent += size;
  fec::encode(parity, encoder_.window(), count, context_.scratch.data());
  writer_.write_parity(parity, path, now);
  path.allow_ecn(now);
}

bool FlowRepair::spend(size_t size, Path& path, Purpose purpose, Time now) {
  const Duration backlog = path.congestion().bottleneck().backlog(now);
  const bool sheds =
      bulk_.is_bulk(now) || (purpose == Purpose::kRepair && path.congestion().sheds_all());
  if (refused_ || sheds || !planner_.spend(size, purpose, backlog, now)) return false;
  counters_.repair_bytes += size;
  if (planner_.settings().weighs()) path.congestion().spend(size);
  return true;
}

void FlowRepair::flush_parity(Time now) {
  while (spans_.due() <= now) send_span_parity(now);
  while (stream_deadline() <= now) {
    encoder_.flush(
        context_.scratch,
        [&](const fec::Run& run, fec::Sequence position) {
          return parity_due(run, position) <= now;
        },
        [&](const fec::Parity& parity) {
          const bool stale = now > parity_due(parity.run, parity.position) + planner_.plan().budget;
          if (!stale) send_parity(parity, now);
        });
  }
  last_parity_size_ = 0;
}

Time FlowRepair::stream_deadline() const {
  Time deadline = kNever;
  encoder_.owed([&](const fec::Run& run, fec::Sequence position) {
    deadline = std::min(deadline, parity_due(run, position));
  });
  return deadline;
}

// A position holds the last parity for the packet T before it, so it has that packet's deadline.
Time FlowRepair::parity_due(const fec::Run& run, fec::Sequence position) const {
  const Duration budget = planner_.plan().budget;
  const fec::Sequence wanted = position - run.code.delay;
  const fec::Sequence subject = std::clamp(wanted, run.first, encoder_.next_sequence() - 1);
  const Time due = sent_time(*encoder_.window().find(subject)) + budget -
                   (subject - wanted) * budget / run.code.delay;
  const Time next_packet = planner_.cadence().last_packet() + planner_.cadence().interval();
  return std::chrono::abs(next_packet - due) <= wire::kRepairSlack ? due + wire::kRepairSlack : due;
}

}  // namespace fectun
