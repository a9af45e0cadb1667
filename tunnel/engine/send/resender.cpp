#include "tunnel/engine/send/resender.h"

namespace fectun {
namespace {

constexpr Duration kLongestStep = 10ms;
constexpr int kLeastSteps = 10;
constexpr Duration kSchedulingSlack = 1ms;

Duration step_of(const Resender::Packet& packet) {
  return std::min(kLongestStep, (packet.deadline - packet.sent) / kLeastSteps);
}

// The first point of the packet's grid at or after `time`, and at most its deadline.
Time on_grid(const Resender::Packet& packet, Time time) {
  if (time >= packet.deadline) return packet.deadline;
  const Duration step = step_of(packet);
  return packet.deadline - (packet.deadline - time) / step * step;
}

}  // namespace

void Resender::run(Time now) {
  const Ledger& ledger = link_.ledger();
  for (; !in_flight_.empty(); in_flight_.pop_front()) {
    const Packet& packet = in_flight_.front();
    const Ledger::Fate fate = ledger.fate(packet.datagram);
    if (fate == Ledger::Fate::kReceived) continue;
    const Time first_copy = first_copy_time(packet);
    if (fate == Ledger::Fate::kUnknown && now < std::min(first_copy, packet.deadline)) break;
    overdue_.push_back({packet, first_copy, packet.sent});
  }
  next_copy_ = kNever;
  size_t kept = 0;
  for (Overdue& overdue : overdue_) {
    if (attend(overdue, now)) continue;
    next_copy_ = std::min(next_copy_, overdue.next_copy);
    overdue_[kept++] = overdue;
  }
  overdue_.resize(kept);
}

bool Resender::attend(Overdue& overdue, Time now) {
  const Ledger& ledger = link_.ledger();
  const Packet& packet = overdue.packet;
  const auto carriers = std::span(overdue.carriers);
  const auto arrived = [&](int64_t number) { return ledger.fate(number) == Ledger::Fate::kReceived; };
  if (arrived(packet.datagram)) return true;
  if (std::ranges::any_of(carriers.first(std::min(overdue.copies, carriers.size())), arrived)) {
    flows_.on_copy_arrived(packet);
    return true;
  }
  // A timer fires a little late, and the receiver allows for that.
  if (now > packet.deadline + (overdue.next_copy == kNever ? 0ms : 3ms)) {
    overdue.next_copy = kNever;
    return overdue.copies == 0 || now > packet.deadline + 2 * ledger.ack_wait();
  }

  const int64_t latest = overdue.copies == 0 ? packet.datagram : carriers[(overdue.copies - 1) % carriers.size()];
  const bool known_lost = ledger.looks_lost(latest);
  if (!known_lost && now < overdue.next_copy) return false;
  const bool last_chance = now + step_of(packet) > packet.deadline;
  const bool may_have_arrived = !acks_have_stopped(now) && overdue.copies > 0 && now < overdue.last_sent + ledger.ack_wait() + kSchedulingSlack;
  if ((known_lost || last_chance || !may_have_arrived) && flows_.resend(packet, !known_lost && !last_chance, now)) {
    carriers[overdue.copies++ % carriers.size()] = link_.number();
    overdue.last_sent = now;
  }
  overdue.next_copy = last_chance && now >= packet.deadline ? kNever : next_copy_time(packet, now);
  return false;
}

Time Resender::next_deadline() const {
  if (in_flight_.empty()) return next_copy_;
  return std::min({next_copy_, first_copy_time(in_flight_.front()), in_flight_.front().deadline});
}

void Resender::clear() {
  in_flight_.clear();
  overdue_.clear();
  next_copy_ = kNever;
}

Time Resender::first_copy_time(const Packet& packet) const {
  const Time ack_due = packet.sent + link_.ledger().ack_wait();
  return ack_due > packet.deadline ? kNever : on_grid(packet, ack_due + kSchedulingSlack);
}

Time Resender::next_copy_time(const Packet& packet, Time now) const {
  static const int kStride = getenv("STRIDE") ? atoi(getenv("STRIDE")) : 1;
  const Time next = on_grid(packet, now + step_of(packet) / 2);
  const bool skip = (packet.deadline - next) / step_of(packet) % kStride != 0 && (packet.deadline - next) / step_of(packet) > 1;
  return skip ? next + step_of(packet) : next;
}

bool Resender::acks_have_stopped(Time now) const {
  return now >= link_.liveness().last_acked() + kLongestStep + kSchedulingSlack;
}

}  // namespace fectun
