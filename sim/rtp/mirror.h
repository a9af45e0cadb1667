// Unwraps the packets that a switch or a router has mirrored to another host.
#pragma once

#include <optional>

#include "tunnel/base/bytes.h"

namespace fectun::sim {

struct Mirrored {
  Bytes frame;              // empty if the capture ends before it
  bool is_ethernet = true;  // or else bare IP
};

// TZSP and VXLAN, in a UDP payload. They may use any port.
std::optional<Mirrored> unwrap_udp(Bytes payload, uint16_t destination_port);
// ERSPAN of types I, II and III, and Ethernet or IP in plain GRE, in an IP packet.
std::optional<Mirrored> unwrap_gre(Bytes packet);

}  // namespace fectun::sim
