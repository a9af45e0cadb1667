// What a flow's delivery mode means: how long each of its packets is held.
#pragma once

#include "estimator/flow_shape.h"
#include "fec/packet_window.h"
#include "tunnel/engine/path/paths.h"
#include "tunnel/engine/receive/steady_delay.h"

namespace fectun {

// Its times count from a packet's earliest arrival, and none exceeds the budget.
class Pacing {
 public:
  Pacing(SteadyDelay& steady, const Paths& paths, fec::Sequence first)
      : steady_(steady), paths_(paths), expected_(first) {}

  void set_terms(Delivery delivery, Duration budget);

  // Flows of every mode show what the path needs.
  void on_original(const PeerClock& usual, fec::Sequence sequence, size_t size, Time now);
  void on_repair(const PeerClock& usual, wire::Stamp stamp, Time now);

  // For every packet.
  Duration delay() const;
  // At most, for a packet behind a gap.
  Duration patience() const;
  // How much of those a packet has already spent in a passing queue.
  Duration spent(const PeerClock& usual) const;
  // When that delay ends for a packet.
  Time delay_ends(const PeerClock& usual, wire::Stamp stamp, Time earliest_arrival, Time now) const;
  // Whether a repair is dropped once a later packet has been delivered.
  bool keeps_order() const {
    return delivery_ == Delivery::kOrdered || delivery_ == Delivery::kPaced;
  }

 private:
  SteadyDelay& steady_;
  const Paths& paths_;
  fec::Sequence expected_;  // the next original
  bool started_ = false;
  Delivery delivery_{};
  Duration budget_{};
  estimator::FlowShape shape_;
};

}  // namespace fectun
