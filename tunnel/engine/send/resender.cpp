#include "tunnel/engine/send/resender.h"

namespace fectun {
namespace {

using News = estimator::Attempt::News;

// The longest wait to learn whether a packet or its copies arrived.
constexpr Duration kLongestWait = 2s;

// The first point of the packet's grid at or after `time`, and at most its deadline.
Time on_grid(const Resender::Packet& packet, Time time) {
  if (time >= packet.deadline) return packet.deadline;
  return packet.deadline - (packet.deadline - time) / packet.step * packet.step;
}

}  // namespace

void Resender::run(bool has_new_acks, Time now) {
  const size_t before = doubted_.size();
  find_doubts(now);
  const bool attends_all = has_new_acks || now >= next_occasion_;
  if (attends_all) next_occasion_ = kNever;
  size_t kept = attends_all ? 0 : before;
  for (Doubted& doubted : std::span(doubted_).subspan(kept)) {
    if (attend(doubted, now)) continue;
    next_occasion_ = std::min(next_occasion_, doubted.next_occasion);
    if (&doubted != &doubted_[kept]) doubted_[kept] = doubted;
    ++kept;
  }
  doubted_.resize(kept);
}

void Resender::find_doubts(Time now) {
  next_doubt_ = kNever;
  for (; !in_flight_.empty(); in_flight_.pop_front()) {
    const Packet& packet = in_flight_.front();
    const SentHistory::Fate fate = path_of(packet).history().fate(packet.datagram.number);
    if (fate == SentHistory::Fate::kReceived || now > packet.deadline + wire::kRepairSlack)
      continue;
    const Time first = on_grid(packet, packet.sent + packet.step / 2);
    const Time doubt = doubted_from(packet, first, now);
    if (doubt <= now) {
      doubted_.push_back({packet, on_grid(packet, std::max(now - wire::kRepairSlack, first)),
                          packet.datagram.number});
    } else if (now < packet.deadline) {
      // A doubt that arises after the last packet's deadline concerns only later packets.
      if (doubt <= in_flight_[in_flight_.size() - 1].deadline) next_doubt_ = doubt;
      return;
    }
  }
}

Time Resender::doubted_from(const Packet& packet, Time first_occasion, Time now) const {
  Path& path = path_of(packet);
  const SentHistory& history = path.history();
  const int64_t number = packet.datagram.number;
  if (history.fate(number) != SentHistory::Fate::kUnknown || history.looks_lost(number)) return now;
  const Time predicted =
      path.odds().next_doubt(estimator::kLeastPrice, packet.deadline - packet.sent, now);
  return std::max(first_occasion, std::min(history.overdue_at(packet.sent), predicted));
}

bool Resender::attend(Doubted& doubted, Time now) {
  const Packet& packet = doubted.packet;
  const SentHistory& history = path_of(packet).history();
  if (history.fate(packet.datagram.number) == SentHistory::Fate::kReceived) return true;
  for (const Offer& offer : doubted.offered()) {
    if (doubted.arrived || history.fate(offer.datagram) != SentHistory::Fate::kReceived) continue;
    doubted.arrived = true;
    doubted.next_occasion = kNever;
    flows_.on_copy_arrived(packet, offer.asked);
  }
  if (now > packet.deadline + wire::kRepairSlack) doubted.next_occasion = kNever;
  if (doubted.arrived ||
      now > packet.deadline + (doubted.next_occasion == kNever ? 0ms : wire::kRepairSlack)) {
    if (!history.has_settled_until(packet.deadline)) return now > packet.deadline + kLongestWait;
    review(doubted);
    return true;
  }
  if (!doubted.hole_seen && history.looks_lost(doubted.latest)) {
    doubted.hole_seen = true;
    doubted.next_occasion = std::min(now + packet.stagger, packet.deadline);
  }
  if (now < doubted.next_occasion) return false;
  offer(doubted, now);
  doubted.next_occasion = now >= packet.deadline ? kNever : on_grid(packet, now + packet.step / 2);
  return false;
}

void Resender::offer(Doubted& doubted, Time now) {
  const Packet& packet = doubted.packet;
  Path& path = path_of(packet);
  const SentHistory& history = path.history();
  if (!path.is_up()) return;
  // With half a step of slack, so that a late timer does not mistake another occasion for the last.
  const bool is_last = now + packet.step / 2 > packet.deadline;
  std::array<estimator::Attempt, kMaxOccasions + 1> attempts;
  size_t count = 0;
  const auto add = [&](int64_t datagram, Time sent) {
    if (datagram == kNotSent) return;
    // At the last occasion there is no time to allow for a busy host's late ack.
    const bool overdue = now >= (is_last ? sent + history.ack_wait() : history.overdue_at(sent)) ||
                         history.fate(datagram) == SentHistory::Fate::kMissing;
    attempts[count++] = {sent, history.looks_lost(datagram) ? News::kLost
                               : overdue                    ? News::kOverdue
                                                            : News::kNone};
  };
  add(packet.datagram.number, packet.sent);
  for (const Offer& offer : doubted.offered()) add(offer.datagram, offer.time);
  const estimator::PathOdds::Worth worth = path.odds().worth_of_copy(
      {std::span(attempts).first(count), is_last ? 0ms : packet.deadline - now, history.ack_wait()},
      now);
  if (worth.saves == 0) return;
  if (doubted.count == kMaxOccasions) {
    std::shift_left(doubted.offers.begin(), doubted.offers.end(), 1);
    --doubted.count;
  }
  Offer& offer = doubted.offers[doubted.count++] = {now, kNotSent, worth.kind, worth.asked};
  if (!flows_.wants_copy(packet, worth, now) || !flows_.resend(packet, path, now)) return;
  doubted.latest = offer.datagram = path.number();
  doubted.hole_seen = false;
}

void Resender::review(const Doubted& doubted) const {
  using Outcome = estimator::Weighed::Outcome;
  Path& path = path_of(doubted.packet);
  std::array<estimator::Weighed, kMaxOccasions> weighed;
  std::ranges::transform(doubted.offered(), weighed.begin(), [&](const Offer& offer) {
    const bool arrived = path.history().fate(offer.datagram) == SentHistory::Fate::kReceived;
    return estimator::Weighed{offer.time, offer.kind,
                              offer.datagram == kNotSent ? Outcome::kNotSent
                              : arrived                  ? Outcome::kArrived
                                                         : Outcome::kLost};
  });
  path.odds().review(std::span(weighed).first(doubted.count), doubted.packet.deadline,
                     path.history().ack_wait());
}

void Resender::clear() {
  in_flight_.clear();
  doubted_.clear();
  next_doubt_ = next_occasion_ = kNever;
}

}  // namespace fectun
