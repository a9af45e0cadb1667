// Writes one flow's frames, and describes the flow to the peer until it answers.
#pragma once

#include "tunnel/engine/path/paths.h"

namespace fectun {

class FlowWriter {
 public:
  explicit FlowWriter(const wire::OpenFrame& open) : open_(open), tos_(open.marks.tos) {}

  // Makes sure that the open datagram has `size` bytes of room, at most room(), and names the flow.
  Writer& make_room(Path& path, size_t size, Time now);
  size_t room(const Path& path) const { return path.capacity() - wire::max_size(open_); }
  // The most payload that a unit may have, so that it, or a parity symbol as long, fits in a
  // datagram with this capacity.
  size_t largest_payload(size_t capacity) const {
    return capacity - wire::max_size(open_) - wire::kMaxParityHeadSize - wire::kMaxSymbolHeadSize -
           fec::kLengthPrefix - wire::kMaxUnitHeadSize;
  }

  void write_data(const fec::PacketWindow::Packet& packet, bool resendable, bool copy, Path& path,
                  Time now);
  // Returns the bytes of its frames.
  size_t write_parity(const fec::Parity& parity, Path& path, Time now);
  void write_parity(const fec::SpanParity& parity, Path& path, Time now);

  // The peer may not know this flow. `next` is the first unit that it should then deliver.
  void reopen(fec::Sequence next);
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
