#include "tunnel/engine/send/span_sender.h"

#include "tunnel/engine/send/sent_packet.h"
#include "tunnel/wire/unit.h"

namespace fectun {
namespace {

using fec::SpanParity;

// Smaller symbols would save few bytes, and cost more arithmetic for each.
constexpr size_t kLeastSymbolSize = 16;
// Up to this size, a lump and a packet share a datagram on any usual path.
constexpr size_t kLargestRidingLump = 560;
// A lump that is due at a deadline may leave this much sooner, to ride on a packet.
constexpr Duration kRideEarly = 3ms;

}  // namespace

void SpanSender::on_packet(const fec::PacketWindow::Packet& packet, Time now) {
  end_ = packet.sequence + 1;
  last_packet_ = now;
  const estimator::SpanCode code = planner_.plan().parity.span;
  if (!std::exchange(code_, code).protects()) {
    if (!code.protects()) return;
    // What left before the code was chosen is covered too, while it is in time.
    uncovered_ = packet.sequence;
    owed_ = 0;
  }
  first_ = std::max(first_, end_ - static_cast<fec::Sequence>(
                                       std::min(SpanParity::kMaxPackets, window_.capacity())));
  // A window that has just grown is not yet full.
  while (window_.find(first_) == nullptr) ++first_;
  drop_expired(now);
  // Parity of different symbol sizes cannot be combined, so the size changes seldom, and in steps.
  const size_t largest = planner_.shape().largest() + wire::kMaxUnitHeadSize + fec::kLengthPrefix;
  const size_t fitting =
      std::max((largest + SpanParity::kMaxPacketSymbols - 1) / SpanParity::kMaxPacketSymbols,
               kLeastSymbolSize);
  if (fitting > symbol_size_ || 2 * fitting < symbol_size_) symbol_size_ = fitting;
  lump_symbols_ = (largest + symbol_size_ - 1) / symbol_size_;
  owed_ += code.prompt * packet.size;
  schedule();
}

Time SpanSender::deadline_of(fec::Sequence sequence) const {
  return sent_time(*window_.find(sequence), last_packet_) + planner_.plan().budget;
}

size_t SpanSender::late_symbols(fec::Sequence sequence) const {
  size_t count = 0;
  for (int symbol = SpanParity::length_of(window_.find(sequence)->size, symbol_size_);
       symbol-- > 0;)
    count += SpanParity::is_late(sequence, symbol, code_.late) ? 1 : 0;
  return count;
}

void SpanSender::drop_expired(Time now) {
  while (first_ < end_ && deadline_of(first_) + wire::kRepairSlack < now) ++first_;
  uncovered_ = std::max(uncovered_, first_);
}

void SpanSender::schedule() {
  due_ = rides_from_ = kNever;
  if (!code_.protects() || first_ == end_) return;
  const Duration spacing = planner_.spacing(lump_size());
  const bool rides = lump_size() <= kLargestRidingLump;
  if (code_.late > 0) {
    // It must leave early enough that the lumps which queue behind it are in time too.
    size_t symbols = 0;
    due_ = deadline_of(first_);
    for (fec::Sequence sequence = first_; sequence < end_; ++sequence) {
      const Duration ahead = spacing * static_cast<int64_t>(symbols / lump_symbols_);
      if (deadline_of(sequence) > deadline_of(first_) + ahead + spacing) break;
      due_ = std::min(due_, deadline_of(sequence) - ahead);
      symbols += late_symbols(sequence);
    }
    due_ = std::max(due_, deadline_of(first_) - planner_.plan().budget / 4);
    if (end_ - first_ == SpanParity::kMaxPackets) due_ = last_packet_;
    if (rides) rides_from_ = due_ - kRideEarly;
    return;
  }
  if (owed_ >= static_cast<double>(lump_size())) {
    due_ = std::max(last_packet_, last_lump_) + spacing;
    if (rides) {
      rides_from_ = last_lump_ + spacing;
      due_ = last_packet_ + planner_.cadence().interval() + kRideEarly;
    }
  }
  if (uncovered_ < end_) due_ = std::min(due_, deadline_of(uncovered_));
}

SpanSender::Lump SpanSender::take(Time now) {
  drop_expired(now);
  Lump lump{
      {first_, static_cast<size_t>(end_ - first_), 0, code_.late, key_, symbol_size_, {}, {}}};
  if (code_.late > 0) {
    // Includes the packets whose deadlines are close to the first one's, up to a lump's worth.
    const Time latest = first_ < end_ ? deadline_of(first_) + kRideEarly : kNever;
    for (; first_ < end_ && deadline_of(first_) <= latest &&
           lump.count + late_symbols(first_) <= SpanParity::kMaxPacketSymbols;
         ++first_, ++lump.parity.due)
      lump.count += late_symbols(first_);
  } else if (first_ < end_) {
    lump.count = lump_symbols_;
    owed_ = std::max(owed_ - static_cast<double>(lump_size()), -static_cast<double>(lump_size()));
  }
  uncovered_ = end_;
  key_ += static_cast<uint16_t>(lump.count);
  last_lump_ = now;
  schedule();
  return lump;
}

}  // namespace fectun
