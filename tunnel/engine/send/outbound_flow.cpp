#include "tunnel/engine/send/outbound_flow.h"

namespace fectun {
namespace {

// Room that a piece leaves, so that it, or a parity symbol as long, fits beside an open frame.
constexpr size_t kPieceHeadroom = wire::kMaxOpenSize + wire::kMaxParityHeadSize +
                                  wire::kMaxSymbolHeadSize + fec::kLengthPrefix +
                                  wire::kMaxUnitHeadSize;
// How long owed parity waits for a packet that is about due. Receivers wait longer still.
constexpr Duration kRideWait = 3ms;
// If a slow flow's last packets were lost, the peer may have forgotten it.
constexpr Duration kReopenAfter = 3s;
constexpr size_t kMaxUnjudged = 4096;
// Byte for byte, copies save more than parity does. Where they work, parity gets this much of the
// cap.
constexpr double kParityShare = 0.25;
// Only copies on another link can bridge an outage, so this much of the cap is kept for them.
constexpr double kCoverShare = 0.3;
// Beside a spare, scattered losses on a long link are most of what is left, and worth more parity.
constexpr double kPriceBesideSpare = 0.25;
// That parity is their only repair, so it leaves this much early even for jitter that is rare.
constexpr Duration kMarginBesideSpare = 20ms;
// A cost-based code may exceed max_overhead by what unused credit pays for over this long.
constexpr double kCreditSpreadSeconds = 2;

}  // namespace

OutboundFlow::OutboundFlow(SendContext& context, wire::FlowId id, uint32_t serial,
                           const UdpPacket& first, const Origin& origin, const Rule& rule, Time now)
    : context_(context),
      protection_(rule.protection),
      budget_(protection_.budget),
      last_active_(now),
      tos_(first.tos),
      open_{id,
            serial,
            0,
            origin.mapping != nullptr ? origin.mapping->original.reversed() : first.key,
            {first.tos, first.ttl},
            wire::Terms::of(protection_),
            origin.proof},
      cadence_(budget_),
      key_(first.key),
      inside_(origin.inside != nullptr ? std::optional(*origin.inside) : std::nullopt),
      mapping_(origin.mapping != nullptr ? origin.mapping->shared_from_this() : nullptr),
      rule_(rule.name) {
  chooser_.restart(protection_.scheme, cadence_, context_.memory, now);
}

void OutboundFlow::set_rule(const Rule* rule, Time now) {
  if (!std::exchange(in_policy_, rule != nullptr)) reopen();
  if (rule == nullptr) return;
  rule_ = rule->name;
  if (rule->protection == protection_) return;
  const bool new_scheme = rule->protection.scheme != protection_.scheme;
  protection_ = rule->protection;
  open_.terms = wire::Terms::of(protection_);
  clamp_logged_ = false;
  apply_budget();
  if (new_scheme) chooser_.restart(protection_.scheme, cadence_, context_.memory, now);
  reopen();
}

Duration OutboundFlow::agreed_budget() const {
  return peer_terms_ ? std::clamp(peer_terms_->budget, kMinBudget, protection_.budget)
                     : protection_.budget;
}

void OutboundFlow::apply_budget() {
  Duration budget = agreed_budget();
  const Duration margin = std::max(context_.peer.paths.carrier().jitter_margin(),
                                   is_too_long_to_resend() ? kMarginBesideSpare : 0ms);
  if (backs_off()) budget -= std::min(margin, budget / 2);
  if (budget != budget_) cadence_.set_budget(budget_ = budget);
}

void OutboundFlow::send(const UdpPacket& packet, Time now) {
  PeerContext& peer = context_.peer;
  if (now > std::exchange(last_active_, now) + kReopenAfter) reopen();
  tos_ = packet.tos;
  if (!in_policy_) return peer.engine.bypass(packet);
  if (verdict_ != wire::Verdict::kAccepted) {
    if (retries_.allow(now)) {
      reopen();
      make_room(peer.paths.carrier(), 0, now);
    }
    return peer.bypass_or_drop(packet);
  }

  const wire::Marks marks{packet.tos, packet.ttl};
  wire::Unit unit{wire::to_stamp(now), std::nullopt, std::nullopt, packet.payload};
  if (marks != open_.marks) unit.marks = marks;
  const size_t total = packet.payload.size();
  const size_t largest = peer.paths.capacity() - kPieceHeadroom;
  if (total <= largest) return send_unit(unit, now);

  peer.paths.want_more_capacity(now);
  const size_t count = (total + largest - 1) / largest;
  for (size_t index = 0; index < count; ++index) {
    const size_t offset = total * index / count;
    unit.piece = {static_cast<uint8_t>(index), static_cast<uint16_t>(offset),
                  static_cast<uint16_t>(total)};
    unit.payload = packet.payload.subspan(offset, total * (index + 1) / count - offset);
    send_unit(unit, now);
  }
}

void OutboundFlow::send_unit(const wire::Unit& unit, Time now) {
  PeerContext& peer = context_.peer;
  Path& path = peer.paths.carrier();
  const size_t size = unit.payload.size();
  ++counters_.packets;
  ++peer.counters.packets_sent;
  counters_.payload_bytes += size;
  peer.counters.payload_bytes_sent += size;
  meter_.add_payload(size, now);
  path.guard().on_payload(size);
  apply_budget();
  cadence_.on_packet(now);
  peer.paths.beat().on_packet(cadence_.interval(), now);
  learn(now);
  choose_code(now);

  // Keep what may still be resent, or replayed should the peer refuse the flow.
  fec::PacketWindow& window = encoder_.window();
  const fec::Sequence sequence = encoder_.next_sequence();
  // Acks round their delay down, which can make a round trip look a tick longer.
  resending_ = protection_.scheme == Scheme::kAuto && path.guard().allowance() > 0 &&
               path.round_trip() <= budget_ + wire::kTick;
  covered_ = protection_.scheme != Scheme::kNone && peer.paths.spare() != nullptr;
  if ((resending_ || covered_ || !acknowledged_) && window.capacity() < kMaxWindowPackets) {
    const auto* oldest = window.find(sequence - static_cast<fec::Sequence>(window.capacity()));
    const Duration kept = covered_ ? agreed_budget() + path.view(now).round_trip : budget_;
    if (oldest != nullptr && now <= sent_time(*oldest) + kept) window.double_capacity();
  }

  // A packet and its parity go in one datagram where they can, since the code counts on that.
  std::array<uint8_t, wire::kMaxUnitHeadSize> head_bytes;
  Writer head(head_bytes);
  wire::write_head(head, unit);
  const size_t expected =
      wire::kMaxDataHeadSize + head.size() + size + std::exchange(last_parity_size_, 0);
  make_room(path, std::min(expected, path.capacity() - wire::kMaxOpenSize), now);
  fec::PacketWindow::Packet& packet =
      encoder_.push(head.written(), unit.payload, peer.engine.scratch,
                    [&](const fec::Parity& parity) { send_parity(parity, now); });
  packet.mark = static_cast<uint32_t>(now.time_since_epoch().count());
  send_data(packet, path, false, now);

  const Carrier datagram{path.id(), path.number()};
  if (resending_)
    context_.resender.track({open_.flow, open_.serial, sequence, datagram, now, now + budget_},
                            cadence_.interval());
  if (covered_)
    context_.cover.track(
        {open_.flow, open_.serial, sequence, datagram, now, now + agreed_budget()});
  if (chooser_.learns()) {
    if (unjudged_.size() == kMaxUnjudged) unjudged_.pop_front();
    unjudged_.push_back({datagram, resending_ ? now + budget_ : kLongAgo, false});
  }
}

void OutboundFlow::learn(Time now) {
  for (; !unjudged_.empty(); unjudged_.pop_front()) {
    const Unjudged& packet = unjudged_.front();
    const Path& path = context_.peer.paths[packet.datagram.path];
    const Ledger& ledger = path.ledger();
    if (!ledger.is_settled(packet.datagram.number) && &path == &context_.peer.paths.carrier())
      break;
    estimator::Fate fate = estimator::Fate::kArrived;
    if (ledger.fate(packet.datagram.number) == Ledger::Fate::kMissing) {
      if (!packet.copy_arrived && now < packet.resending_ends + 2 * ledger.ack_wait()) break;
      fate = packet.copy_arrived ? estimator::Fate::kResent : estimator::Fate::kLost;
    }
    chooser_.observe(fate, context_.memory);
  }
}

void OutboundFlow::choose_code(Time now) {
  if (cadence_.delay() != chooser_.delay())
    chooser_.restart(protection_.scheme, cadence_, context_.memory, now);

  double cap = protection_.max_overhead;
  if (cap != kUnlimited) {
    // Symbols also hold each unit's length and stamp, and are rounded up.
    const double mean_size =
        static_cast<double>(counters_.payload_bytes) / static_cast<double>(counters_.packets);
    cap *= resending_ ? kParityShare : 1 - reserve_for_cover();
    if (backs_off()) {
      const double spread =
          kCreditSpreadSeconds / to_seconds(cadence_.interval()) * std::max(mean_size, 1.0);
      cap += meter_.credit(cap, now) / spread;
    }
    cap *= mean_size /
           (mean_size + fec::kLengthPrefix + wire::kUnitPrefixSize + cadence_.delay() / 2.0);
  }
  if (backs_off()) cap = std::min(cap, context_.peer.paths.carrier().guard().allowance());
  const fec::Code code =
      chooser_.choose(protection_, cadence_, std::max(cap, 0.0),
                      is_too_long_to_resend() ? kPriceBesideSpare : 1, context_.memory, now);
  encoder_.set_code(code);
  if (code.protects()) context_.peer.counters.redundancy_sum += 1 - code.rate();

  if (protection_.scheme == Scheme::kFixed && code.burst < protection_.burst &&
      cadence_.measured() && !clamp_logged_) {
    clamp_logged_ = true;
    context_.peer.log(Severity::kNotice,
                      fmt::format("flow {} > {}: the budget holds {} of its packets, so the fixed "
                                  "code is clamped to B={}, N={}",
                                  key_.source.text(), key_.destination.text(), code.delay,
                                  code.burst, code.random));
  }
}

void OutboundFlow::send_parity(const fec::Parity& parity, Time now) {
  const size_t size = parity.size();
  Path& path = context_.peer.paths.carrier();
  if (size == 0 || is_refused() || !spend(size, path, reserve_for_cover(), now)) return;
  context_.peer.counters.parity_bytes_sent += size;
  const size_t room = path.capacity() - wire::kMaxOpenSize;
  for (int first = 0, end = 0; first < parity.run.code.burst; first = std::max(end, first + 1)) {
    size_t frame_size = wire::kMaxParityHeadSize;
    for (end = first; end < parity.run.code.burst; ++end) {
      const size_t grown = frame_size + wire::kMaxSymbolHeadSize + parity.symbols[end].size();
      if (grown > room) break;
      frame_size = grown;
    }
    if (end == first) continue;  // the path has shrunk below this symbol
    wire::write(make_room(path, frame_size, now), open_.flow, parity, first, end);
    path.ask_for_ack(Urgency::kLazy);
    if (backs_off()) path.allow_ecn(now);
    last_parity_size_ += static_cast<uint32_t>(frame_size);
  }
}

void OutboundFlow::send_data(const fec::PacketWindow::Packet& packet, Path& path, bool copy,
                             Time now) {
  Reader unit(packet.bytes());
  const uint8_t flags = unit.u8();
  const wire::Stamp stamp = unit.u16();
  const wire::DataFrame frame{open_.flow,
                              static_cast<uint16_t>(packet.sequence),
                              resending_ || covered_,
                              copy ? std::optional(stamp) : std::nullopt,
                              flags,
                              unit.rest()};
  wire::write(make_room(path, wire::kMaxDataHeadSize + frame.body.size(), now), frame);
  const bool prompt = frame.resendable && &path == &context_.peer.paths.carrier();
  path.ask_for_ack(prompt ? Urgency::kPrompt : Urgency::kLazy);
}

bool OutboundFlow::resend(const SentPacket& sent, Path& path, double reserve, Time now) {
  const fec::PacketWindow::Packet* packet = encoder_.window().find(sent.sequence);
  if (packet == nullptr || verdict_ != wire::Verdict::kAccepted) return false;
  const size_t size = wire::decode_unit(packet->bytes())->payload.size();
  // A congested spare is asked later, not refused: its copy may be the only one to arrive.
  const bool same_path = path.id() == sent.datagram.path;
  if (same_path) reserve = std::max(reserve, reserve_for_cover());
  if (size + kPieceHeadroom > path.capacity() || (same_path && !path.guard().may_spend(size)) ||
      !spend(size, path, reserve, now)) {
    return false;
  }
  context_.peer.counters.resent_bytes += size;
  send_data(*packet, path, true, now);
  path.allow_ecn(now);
  return true;
}

void OutboundFlow::on_copy_arrived(fec::Sequence sequence) {
  const auto behind = static_cast<size_t>(encoder_.next_sequence() - sequence);
  if (behind <= unjudged_.size()) unjudged_[unjudged_.size() - behind].copy_arrived = true;
}

// A hole there shows too late for the spare to be sure of filling it.
bool OutboundFlow::is_too_long_to_resend() const {
  const Path& carrier = context_.peer.paths.carrier();
  return covered_ && !carrier.is_metered() && carrier.usual_round_trip() > agreed_budget();
}

double OutboundFlow::reserve_for_cover() const {
  return covered_ ? kCoverShare : 0;
}

bool OutboundFlow::spend(size_t size, Path& path, double reserve_share, Time now) {
  const bool capped =
      protection_.max_overhead != kUnlimited && protection_.scheme != Scheme::kFixed;
  if (capped && meter_.credit(protection_.max_overhead * (1 - reserve_share), now) <
                    static_cast<double>(size)) {
    return false;
  }
  meter_.add_repair(size);
  counters_.repair_bytes += size;
  if (backs_off()) path.guard().spend(size);
  return true;
}

// Until the peer has acknowledged the flow, each datagram that uses its id also describes it.
Writer& OutboundFlow::make_room(Path& path, size_t size, Time now) {
  Writer& out = path.make_room(size, tos_, now);
  if (acknowledged_ || described_in_ == Carrier{path.id(), path.number()}) return out;
  wire::write(path.make_room(size + wire::kMaxOpenSize, tos_, now), open_);
  described_in_ = {path.id(), path.number()};
  return out;
}

void OutboundFlow::reopen() {
  // While the first answer is outstanding, the peer may yet repair the flow's first packets.
  if (acknowledged_) open_.first = static_cast<uint16_t>(encoder_.next_sequence());
  acknowledged_ = false;
  described_in_ = {};
}

void OutboundFlow::on_report(const wire::ReportFrame& report, Time now) {
  if (report.serial != open_.serial) return;
  if (report.verdict == wire::Verdict::kAccepted) {
    peer_terms_ = report.terms;
    apply_budget();
    counters_.lost_before_repair = report.lost_before_repair;
    counters_.lost_after_repair = report.lost_after_repair;
  } else if (verdict_ == wire::Verdict::kAccepted) {
    retries_.allow(now);
    bypass_refused(expand(report.refused_from, encoder_.next_sequence()), now);
  }
  verdict_ = report.verdict;
  acknowledged_ = true;
}

void OutboundFlow::bypass_refused(fec::Sequence from, Time now) {
  const fec::PacketWindow& window = encoder_.window();
  const fec::Sequence end = encoder_.next_sequence();
  for (from = std::max(from, end - static_cast<fec::Sequence>(window.capacity())); from < end;
       ++from) {
    const fec::PacketWindow::Packet* packet = window.find(from);
    if (packet == nullptr || now > sent_time(*packet) + kMaxBudget) continue;
    const wire::Unit unit = *wire::decode_unit(packet->bytes());
    const wire::Marks marks = unit.marks.value_or(open_.marks);
    if (!unit.piece) context_.peer.bypass_or_drop({key_, marks.tos, marks.ttl, unit.payload});
  }
}

Time OutboundFlow::parity_deadline() const {
  Time deadline = kNever;
  encoder_.owed([&](const fec::Run& run, fec::Sequence position) {
    deadline = std::min(deadline, parity_due(run, position));
  });
  return deadline;
}

void OutboundFlow::flush_parity(Time now) {
  while (parity_deadline() <= now) {
    encoder_.flush(
        context_.peer.engine.scratch,
        [&](const fec::Run& run, fec::Sequence position) {
          return parity_due(run, position) <= now;
        },
        [&](const fec::Parity& parity) {
          const bool stale = now > parity_due(parity.run, parity.position) + budget_;
          if (!stale) send_parity(parity, now);
        });
  }
  last_parity_size_ = 0;
}

// A position holds the last parity for the packet T before it, so it is due by that one's deadline.
Time OutboundFlow::parity_due(const fec::Run& run, fec::Sequence position) const {
  const fec::Sequence wanted = position - run.code.delay;
  const fec::Sequence subject = std::clamp(wanted, run.first, encoder_.next_sequence() - 1);
  const Time due = sent_time(*encoder_.window().find(subject)) + budget_ -
                   (subject - wanted) * budget_ / run.code.delay;
  const Time next_packet = cadence_.last_packet() + cadence_.interval();
  return std::chrono::abs(next_packet - due) <= kRideWait ? due + kRideWait : due;
}

Time OutboundFlow::sent_time(const fec::PacketWindow::Packet& packet) const {
  return Time(Duration(expand(packet.mark, cadence_.last_packet().time_since_epoch().count())));
}

FlowStatus OutboundFlow::status() const {
  return {key_,       true,     rule_, open_.terms, peer_terms_, verdict_, encoder_.code(),
          resending_, counters_};
}

}  // namespace fectun
