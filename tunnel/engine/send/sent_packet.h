// A packet that may have to be sent again, and the flows that can do so.
#pragma once

#include "estimator/planner.h"
#include "fec/packet_window.h"
#include "tunnel/engine/path/paths.h"
#include "tunnel/wire/timing.h"

namespace fectun {

struct SentPacket {
  wire::FlowId flow = 0;
  uint32_t serial = 0;
  fec::Sequence sequence = 0;
  DatagramId datagram;
  Time sent;
  Time deadline;
};

class Copier {
 public:
  virtual ~Copier() = default;
  virtual bool wants_copy(const SentPacket& packet, const estimator::PathOdds::Worth& worth,
                          Time now) = 0;
  // Returns whether the caps allowed it.
  virtual bool resend(const SentPacket& packet, Path& path, Time now) = 0;
  virtual void on_copy_arrived(const SentPacket& packet, bool asked) = 0;
};

}  // namespace fectun
