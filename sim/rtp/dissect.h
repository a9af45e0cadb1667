// Finds the RTP header in a captured frame, or in the frame that it mirrors.
#pragma once

#include "estimator/time.h"
#include "tunnel/base/address.h"

namespace fectun::sim {

struct RtpPacket {
  FlowKey flow;
  uint32_t ssrc = 0;
  uint32_t timestamp = 0;
  uint16_t sequence = 0;
  uint16_t size = 0;  // of the UDP payload, however little of it was captured
  uint8_t type = 0;
  bool marker = false;
  Duration arrival{};
};

// How far into a frame the search got.
enum class Depth : uint8_t { kUnknownLink, kNotUdp, kCutShort, kUdp, kRtp };

// `link_type` is from tcpdump.org's list. With kRtp, `packet` has all but its arrival. Much else
// looks like RTP in a single packet.
Depth dissect(int link_type, Bytes frame, RtpPacket& packet);

}  // namespace fectun::sim
