#include "tunnel/engine/send/flow_writer.h"

namespace fectun {

Writer& FlowWriter::make_room(Path& path, size_t size, Time now) {
  Writer& out = path.make_room(size, tos_, now);
  if (answered_ || described_in_ == DatagramId{path.id(), path.number()}) return out;
  wire::write(path.make_room(size + wire::max_size(open_), tos_, now), open_);
  described_in_ = {path.id(), path.number()};
  return out;
}

void FlowWriter::write_data(const fec::PacketWindow::Packet& packet, bool resendable, bool copy,
                            Path& path, Time now) {
  Reader unit(packet.bytes());
  const uint8_t flags = unit.u8();
  const wire::Stamp stamp = unit.u16();
  const wire::DataFrame frame{open_.flow, static_cast<uint16_t>(packet.sequence),
                              resendable, copy ? std::optional(stamp) : std::nullopt,
                              flags,      unit.rest()};
  wire::write(make_room(path, wire::kMaxDataHeadSize + frame.body.size(), now), frame);
}

size_t FlowWriter::write_parity(const fec::Parity& parity, Path& path, Time now) {
  size_t written = 0;
  for (int first = 0, end = 0; first < parity.run.code.burst; first = std::max(end, first + 1)) {
    size_t frame_size = wire::kMaxParityHeadSize;
    for (end = first; end < parity.run.code.burst; ++end) {
      const size_t grown = frame_size + wire::kMaxSymbolHeadSize + parity.symbols[end].size();
      if (grown > room(path)) break;
      frame_size = grown;
    }
    if (end == first) continue;  // the path has shrunk below this symbol
    wire::write(make_room(path, frame_size, now), open_.flow, parity, first, end);
    path.ask_for_ack(Urgency::kLazy);
    written += frame_size;
  }
  return written;
}

void FlowWriter::write_parity(const fec::SpanParity& parity, Path& path, Time now) {
  const size_t head = wire::head_size(parity);
  const size_t most = (room(path) - head) / parity.symbol_size;
  wire::SpanFrame frame{open_.flow, parity};
  for (size_t first = 0; most > 0 && first < parity.count(); first += most) {
    frame.parity.key = static_cast<uint16_t>(parity.key + first);
    frame.parity.symbols = parity.symbols.subspan(
        first * parity.symbol_size, std::min(most, parity.count() - first) * parity.symbol_size);
    wire::write(make_room(path, head + frame.parity.symbols.size(), now), frame);
    path.ask_for_ack(Urgency::kLazy);
  }
}

void FlowWriter::reopen(fec::Sequence next) {
  // While the first answer is outstanding, the peer may yet repair the flow's first packets.
  if (answered_) open_.first = static_cast<uint16_t>(next);
  answered_ = false;
  described_in_ = {};
}

}  // namespace fectun
