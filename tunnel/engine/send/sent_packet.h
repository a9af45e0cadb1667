// A packet that may have to be sent again, and the flows that can do so.
#pragma once

#include "fec/packet_window.h"
#include "tunnel/engine/path/paths.h"

namespace fectun {

struct SentPacket {
  wire::FlowId flow = 0;
  uint32_t serial = 0;
  fec::Sequence sequence = 0;
  Carrier datagram;
  Time sent;
  Time deadline;
};

class Copier {
 public:
  virtual ~Copier() = default;
  // `reserve` is the share of max_overhead that this copy must leave for better ones.
  virtual bool resend(const SentPacket& packet, Path& path, double reserve, Time now) = 0;
  virtual void on_copy_arrived(const SentPacket& packet) = 0;
};

}  // namespace fectun
