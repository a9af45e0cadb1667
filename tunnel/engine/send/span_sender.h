// Says which span parity a flow owes, and when.
#pragma once

#include "estimator/planner.h"
#include "estimator/time.h"
#include "fec/span_parity.h"
#include "tunnel/base/bytes.h"

namespace fectun {

// A stored packet's mark is the low 32 bits of the time at which it left.
inline Time sent_time(const fec::PacketWindow::Packet& packet, Time latest) {
  return Time(Duration(expand(packet.mark, latest.time_since_epoch().count())));
}

// Parity leaves in lumps as large as the largest packet, since less could not repair that, and the
// lumps are spaced so as not to fill a queue.
class SpanSender {
 public:
  SpanSender(const fec::PacketWindow& window, const estimator::Planner& planner)
      : window_(window), planner_(planner) {}

  // After each packet is stored.
  void on_packet(const fec::PacketWindow::Packet& packet, Time now);
  // When take() is due. Small lumps wait a little beyond may_ride() for a packet to ride on.
  Time due() const { return due_; }
  bool may_ride(Time now) const { return now >= rides_from_; }

  struct Lump {
    fec::SpanParity parity;  // not yet encoded
    size_t count = 0;
  };
  // The next lump, which is then no longer owed. It may have no symbols.
  Lump take(Time now);

 private:
  Time deadline_of(fec::Sequence sequence) const;
  size_t late_symbols(fec::Sequence sequence) const;
  size_t lump_size() const { return symbol_size_ * lump_symbols_; }
  void drop_expired(Time now);
  void schedule();

  const fec::PacketWindow& window_;
  const estimator::Planner& planner_;
  estimator::SpanCode code_;
  fec::Sequence first_ = 0;      // of the span
  fec::Sequence uncovered_ = 0;  // the first that no parity has summed
  fec::Sequence end_ = 0;
  size_t symbol_size_ = 0;
  size_t lump_symbols_ = 0;
  double owed_ = 0;  // prompt bytes
  uint16_t key_ = 0;
  Time last_packet_ = kLongAgo;
  Time last_lump_ = kLongAgo;
  Time due_ = kNever;
  Time rides_from_ = kNever;
};

}  // namespace fectun
