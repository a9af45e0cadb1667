#include "tunnel/engine/receive/pacing.h"

namespace fectun {

void Pacing::set_terms(Delivery delivery, Duration budget) {
  delivery_ = delivery;
  budget_ = budget;
}

void Pacing::on_original(const PeerClock& usual, fec::Sequence sequence, size_t size, Time now) {
  if (sequence < expected_) return;
  shape_.on_packet(size, now);
  steady_.on_packet(usual, sequence - expected_, !std::exchange(started_, true), now);
  expected_ = sequence + 1;
}

void Pacing::on_repair(const PeerClock& usual, wire::Stamp stamp, Time now) {
  const Duration lateness = now - steady_.baseline().earliest_arrival(usual, stamp, now);
  // The last repairs come just after the deadline, and a delay of the budget serves them.
  steady_.on_repair(std::min(lateness, budget_ - 1us));
}

Duration Pacing::delay() const {
  if (delivery_ == Delivery::kAuto) return std::min(steady_.current(), budget_);
  return delivery_ == Delivery::kPaced ? budget_ : 0s;
}

Duration Pacing::patience() const {
  if (delivery_ == Delivery::kImmediate) return {};
  // Video cannot be decoded past a gap anyway, and a second link soon fills nearly every one.
  if (keeps_order() || shape_.is_video() || shape_.is_bursty() || paths_.are_several())
    return budget_;
  // Where losses are rare, a wait makes the application's buffer run dry and grow, which is heard
  // more than a repair out of order is.
  return std::min(steady_.needed(), budget_);
}

Duration Pacing::spent(const PeerClock& usual) const {
  return delivery_ == Delivery::kOrdered || delivery_ == Delivery::kAuto ? usual.recent_rise() : 0s;
}

Time Pacing::delay_ends(const PeerClock& usual, wire::Stamp stamp, Time earliest_arrival,
                        Time now) const {
  if (delivery_ != Delivery::kAuto || delay() == 0s) return earliest_arrival + delay();
  return std::min(earliest_arrival, steady_.baseline().earliest_arrival(usual, stamp, now)) +
         delay();
}

}  // namespace fectun
