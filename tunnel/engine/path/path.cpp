#include "tunnel/engine/path/path.h"

namespace fectun {
namespace {

// An ack that waits can ride on data, or at least answer two packets. It costs the chance to resend
// on a long path that is losing packets, and on any path that has just lost one.
constexpr Duration kRestlessTime = 3s;
constexpr Duration kLongRoundTrip = 40ms;
constexpr Duration kLossyTime = 10s;

bool is_data(Urgency urgency) {
  return urgency == Urgency::kLazy || urgency == Urgency::kPrompt;
}

}  // namespace

Path::Path(PathContext& context, uint32_t first_number)
    : context_(context), ledger_(first_number) {}

Writer& Path::make_room(size_t size, uint8_t tos, Time now) {
  tos &= ~kEcnMask;
  if (is_open_ && size > frames_.room()) mtu_.want_more(now);
  if (is_open_ && (size > frames_.room() || tos != tos_ || stamp_ != wire::to_stamp(now)))
    seal(now);
  tos_ = tos;
  if (!is_open_) open(capacity(), now);
  return frames_;
}

void Path::ping(Time now) {
  // Alone, so that it gets through a path that drops large datagrams.
  if (is_open_) seal(now);
  send_control(wire::PingFrame{}, wire::kMaxSignalSize, now);
  ask_for_ack(Urgency::kAtOnce);
  liveness_.on_ping(now);
  flush(now);
}

void Path::confirm(Session& session, const Route& route, Time now) {
  if (is_open_) seal(now);
  send_control(wire::PingFrame{}, wire::kMaxSignalSize, now);
  seal(&session, route, now);
}

void Path::flush(Time now) {
  const bool rides = is_open_ && receipts_.wants_ride(now);
  if (rides || now >= receipts_.ack_deadline()) {
    const wire::AckFrame ack = receipts_.make_ack(rides_soon(now) && !is_long(), now);
    send_control(ack, wire::kMaxAckSize - 4 * (wire::AckFrame::kMaxHoles - ack.holes), now);
  }
  if (is_open_) seal(now);
}

void Path::probe_path(Time now) {
  probe_mtu(now);
  if (now >= ecn_.next_test()) test_ecn(now);
}

void Path::test_ecn(Time now) {
  flush(now);
  ecn_.test_sent(number(), now);
  send_control(wire::PingFrame{}, wire::kMaxSignalSize, now);
  if (peer_echoes_ecn()) send_control(wire::EcnTestFrame{}, wire::kMaxSignalSize, now);
  ask_for_ack(Urgency::kAtOnce);
  ecn_capable_ = true;
  seal(now);
}

bool Path::peer_echoes_ecn() const {
  const Session* session = context_.sessions.current();
  return session != nullptr && (session->remote.features & wire::kEchoesEcn) != 0;
}

void Path::probe_mtu(Time now) {
  const std::optional<size_t> size = mtu_.probe_due(now);
  if (!size) return;
  if (is_open_) seal(now);
  mtu_.probe_sent(number(), now);
  open(*size - mtu_.size() + capacity(), now);
  std::ranges::fill(frames_.reserve(frames_.room()), 0);
  // The ack of this ping says whether the probe came before it.
  ping(now);
}

bool Path::on_ack(const wire::AckFrame& ack, int64_t carrier, Time now) {
  const bool unbroken = carrier == receipts_.newest() + 1;
  const std::optional<Duration> round_trip = ledger_.apply(ack, unbroken, now);
  const auto new_marks =
      static_cast<uint16_t>(ack.congestion_marks.value_or(congestion_marks_) - congestion_marks_);
  ledger_.settle([&](int64_t number, const Ledger::Record& record) {
    const bool lost = record.fate == Ledger::Fate::kMissing;
    if (record.size <= mtu_.size()) guard_.on_settled(record.size, lost);
    mtu_.on_settled(number, record.size, lost, now);
    if (record.ecn_capable) ecn_.on_marked_settled(number, lost, now);
    // Without an echo, a cleared mark cannot be seen; but neither does it do harm.
    if (ecn_.is_test(number) && !peer_echoes_ecn())
      ecn_.on_test_arrived(new_marks > 0 ? kEcnCongested : kEcnCapable, now);
  });
  if (!round_trip) return false;
  congestion_marks_ += new_marks;
  if (ecn_.is_valid()) guard_.on_congestion_marks(new_marks);
  const uint64_t backoffs = guard_.backoffs();
  guard_.on_round_trip(*round_trip, ledger_.round_trip().deviation(), now);
  jitter_.on_round_trip(ledger_.round_trip().deviation(), now);
  context_.counters.congestion_backoffs += guard_.backoffs() - backoffs;
  const int64_t largest = ledger_.largest_acked();
  liveness_.on_acked(largest >= last_wanting_ack_, now);
  if (!ledger_.is_settled(largest)) liveness_.on_open_hole(now);
  return true;
}

void Path::on_received(int64_t number, Urgency urgency, uint8_t tos, Time now) {
  const Duration since_hole = now - receipts_.last_hole();
  const bool may_wait = is_long() ? rides_soon(now) && since_hole > kLossyTime
                                  : rides_soon(now) || since_hole > kRestlessTime;
  receipts_.record(number, urgency, (tos & kEcnMask) == kEcnCongested, may_wait, now);
  liveness_.on_heard(is_data(urgency), now);
  if (is_data(urgency) && !is_data(urgency_)) tos_ = tos & ~kEcnMask;
}

void Path::restart_receiving(uint32_t first) {
  receipts_ = Receipts(first);
  congestion_marks_ = 0;
}

void Path::set_route(const Route& route, Time now) {
  if (route == route_) return;
  if (is_open_) seal(now);
  if (route.remote.address != route_.remote.address) {
    mtu_ = PathMtu();
    ecn_ = {};
    guard_.forget_path();
  }
  route_ = route;
}

bool Path::rides_soon(Time now) const {
  return now < last_data_sent_ + Receipts::kRideWait;
}

bool Path::is_long() const {
  return ledger_.round_trip().mean() > kLongRoundTrip;
}

void Path::open(size_t capacity, Time now) {
  frames_ = Writer(
      MutableBytes(buffer_).subspan(wire::kTransportHeaderSize + wire::kStampSize, capacity));
  stamp_ = wire::to_stamp(now);
  is_open_ = true;
}

void Path::seal(Session* session, const Route& route, Time now) {
  const Urgency urgency = std::exchange(urgency_, Urgency::kNone);
  const uint8_t ecn = std::exchange(ecn_capable_, false) ? kEcnCapable : 0;
  const auto wire_number = static_cast<uint32_t>(number());
  const MutableBytes datagram =
      MutableBytes(buffer_).first(frames_.size() + wire::kTransportOverhead);
  const size_t wire_size = datagram.size() + route.remote.address.header_size();
  is_open_ = false;
  if (urgency != Urgency::kNone) {
    last_wanting_ack_ = number();
    liveness_.on_sent_wanting_ack(now);
  }
  if (is_data(urgency)) last_data_sent_ = now;
  ledger_.record_sent(wire_size, urgency == Urgency::kPrompt, ecn != 0, now);
  ++context_.sealed;
  if (session == nullptr) return;

  Writer header(datagram);
  wire::write(header, {wire::MessageType::kTransport, session->remote.index});
  header.u32(wire_number);
  const Bytes associated = header.written();
  header.u16(stamp_);
  noise::seal(session->keys.send, wire_number, associated, datagram.subspan(associated.size()));
  ++context_.counters.datagrams_sent;
  context_.counters.wire_bytes_sent += wire_size;
  context_.output.send_datagram(route, tos_ | ecn, datagram);
}

}  // namespace fectun
