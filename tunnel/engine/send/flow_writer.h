// Writes one flow's frames, and describes the flow to the peer until it answers.
#pragma once

#include "tunnel/engine/path/paths.h"

namespace fectun {

class FlowWriter {
 public:
  explicit FlowWriter(const wire::OpenFrame& open) : open_(open), tos_(open.marks.tos) {}

  // Makes sure that the open datagram has `size` bytes of room, at most room(), and names the flow.
  Writer& make_room(Path& path, size_t size, Time now) {
    Writer& out = path.make_room(size, tos_, now);
    if (answered_ || described_in_ == DatagramId{path.id(), path.number()}) return out;
    wire::write(path.make_room(size + wire::max_size(open_), tos_, now), open_);
    described_in_ = {path.id(), path.number()};
    return out;
  }

  size_t room(const Path& path) const { return path.capacity() - wire::max_size(open_); }
  // The most payload that a unit may have, so that it, or a parity symbol as long, fits in a
  // datagram with this capacity.
  size_t largest_payload(size_t capacity) const {
    return capacity - wire::max_size(open_) - wire::kMaxParityHeadSize - wire::kMaxSymbolHeadSize -
           fec::kLengthPrefix - wire::kMaxUnitHeadSize;
  }

  void write_data(const fec::PacketWindow::Packet& packet, bool resendable, bool copy, Path& path,
                  Time now) {
    Reader unit(packet.bytes());
    const uint8_t flags = unit.u8();
    const wire::Stamp stamp = unit.u16();
    const wire::DataFrame frame{open_.flow, static_cast<uint16_t>(packet.sequence),
                                resendable, copy ? std::optional(stamp) : std::nullopt,
                                flags,      unit.rest()};
    wire::write(make_room(path, wire::kMaxDataHeadSize + frame.body.size(), now), frame);
  }

  // Returns the bytes of its frames.
  size_t write_parity(const fec::Parity& parity, Path& path, Time now) {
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

  void write_parity(const fec::SpanParity& parity, Path& path, Time now) {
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

  // The peer may not know this flow. `next` is the first unit that it should then deliver.
  void reopen(fec::Sequence next) {
    // While the first answer is outstanding, the peer may yet repair the flow's first packets.
    if (answered_) open_.first = static_cast<uint16_t>(next);
    answered_ = false;
    described_in_ = {};
  }

  void on_answered() { answered_ = true; }
  bool is_answered() const { return answered_; }

  void set_terms(const wire::Terms& terms) { open_.terms = terms; }
  void set_tos(uint8_t tos) { tos_ = tos; }
  uint8_t tos() const { return tos_; }
  const wire::OpenFrame& opening() const { return open_; }

 private:
  wire::OpenFrame open_;
  uint8_t tos_;
  bool answered_ = false;
  DatagramId described_in_;  // the last datagram to hold open_
};

}  // namespace fectun
