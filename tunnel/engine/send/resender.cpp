#include "tunnel/engine/send/resender.h"

namespace fectun {
namespace {

constexpr Duration kLongestStep = 10ms;
constexpr int kLeastSteps = 10;
constexpr Duration kSchedulingSlack = 1ms;

// In a bad stretch max_overhead cannot pay for every copy, so the less likely a copy is to matter,
// the more of the cap it must leave unspent. A copy for a known hole leaves nothing, and one at the
// deadline little. Earlier blind copies matter more as the deadline nears, and while the path is
// flickering rather than down.
constexpr double kLastChanceReserve = 0.04;
constexpr double kProbablyArrivedReserve = 0.5;
constexpr double kBlindReserve = 0.1;
constexpr double kReservePerTimeLeft = 1.2;
constexpr double kLeastReserve = 0.15;
constexpr double kMostReserve = 0.95;
constexpr Duration kFlickerTime = 40ms;
constexpr double kFlickerDiscount = 0.3;
// On a path that has lost nothing for long, a late ack is more likely a busy host than an
// outage, so blind copies wait until little of the budget is left.
constexpr double kCleanPathTimeLeft = 0.25;
// This soon after a loss, a packet gets its last copy even if its ack may only be slow.
constexpr Duration kLossyTime = 3s;

// The first point of the packet's grid at or after `time`, and at most its deadline.
Time on_grid(const Resender::Packet& packet, Time time) {
  if (time >= packet.deadline) return packet.deadline;
  const Duration step = packet.step;
  return packet.deadline - (packet.deadline - time) / step * step;
}

}  // namespace

void Resender::track(const SentPacket& sent, Duration interval) {
  const Duration budget = sent.deadline - sent.sent;
  Packet& packet = in_flight_.push_back({sent, std::min(kLongestStep, budget / kLeastSteps)});
  // Where silence is more likely a queue than a loss, copies keep to the flow's beat.
  if (!path_of(packet).may_stall(sent.sent) || interval <= packet.step || interval > budget / 2)
    return;
  packet.step = interval;
  packet.deadline -= budget % interval;
}

void Resender::run(Time now) {
  for (; !in_flight_.empty(); in_flight_.pop_front()) {
    const Packet& packet = in_flight_.front();
    const Ledger& ledger = path_of(packet).ledger();
    const Ledger::Fate fate = ledger.fate(packet.datagram.number);
    if (fate == Ledger::Fate::kReceived) continue;
    const Time first_copy = first_copy_time(packet);
    const bool on_its_way =
        fate == Ledger::Fate::kUnknown && !ledger.looks_lost(packet.datagram.number);
    if (on_its_way && now < std::min(first_copy, packet.deadline)) break;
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
  const Packet& packet = overdue.packet;
  Path& path = path_of(packet);
  const Ledger& ledger = path.ledger();
  const auto carriers = std::span(overdue.carriers);
  const auto arrived = [&](int64_t number) {
    return ledger.fate(number) == Ledger::Fate::kReceived;
  };
  if (arrived(packet.datagram.number)) return true;
  if (std::ranges::any_of(carriers.first(std::min(overdue.copies, carriers.size())), arrived)) {
    flows_.on_copy_arrived(packet);
    return true;
  }
  // A timer fires a little late, and the receiver allows for that.
  if (now > packet.deadline + (overdue.next_copy == kNever ? 0ms : 3ms)) {
    overdue.next_copy = kNever;
    return overdue.copies == 0 || now > packet.deadline + 2 * ledger.ack_wait();
  }

  const std::optional<double> reserve = reserve_for_copy(overdue, now);
  if (reserve && path.is_up() && flows_.resend(packet, path, *reserve, now)) {
    carriers[overdue.copies++ % carriers.size()] = path.number();
    overdue.last_sent = now;
  } else if (now < overdue.next_copy) {
    return false;
  }
  overdue.next_copy = now >= packet.deadline ? kNever : on_grid(packet, now + packet.step / 2);
  return false;
}

std::optional<double> Resender::reserve_for_copy(const Overdue& overdue, Time now) const {
  const Packet& packet = overdue.packet;
  const Ledger& ledger = path_of(packet).ledger();
  const bool copied = overdue.copies > 0;
  const int64_t latest = copied ? overdue.carriers[(overdue.copies - 1) % overdue.carriers.size()]
                                : packet.datagram.number;
  if (ledger.looks_lost(latest)) return 0.0;
  if (now < overdue.next_copy) return std::nullopt;

  const Duration silence = now - path_of(packet).liveness().last_acked();
  const bool probably_arrived = copied && silence < kLongestStep + kSchedulingSlack &&
                                now < overdue.last_sent + ledger.ack_wait() + kSchedulingSlack;
  // Half a step, so that a late timer does not make the point before the last pass for the last.
  if (now + packet.step / 2 > packet.deadline)
    return probably_arrived ? kProbablyArrivedReserve : kLastChanceReserve;
  if (probably_arrived) return std::nullopt;
  const double time_left =
      to_seconds(packet.deadline - now) / to_seconds(packet.deadline - packet.sent);
  if (time_left > kCleanPathTimeLeft && path_of(packet).is_clean(now)) return std::nullopt;
  const double discount = silence < kFlickerTime ? kFlickerDiscount : 0;
  return std::clamp(kBlindReserve + kReservePerTimeLeft * time_left - discount, kLeastReserve,
                    kMostReserve);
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
  const Ledger& ledger = path_of(packet).ledger();
  const Time ack_due = packet.sent + ledger.ack_wait();
  if (ack_due > packet.deadline && packet.sent > ledger.last_loss() + kLossyTime) return kNever;
  return on_grid(packet, ack_due + kSchedulingSlack);
}

}  // namespace fectun
