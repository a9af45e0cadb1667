// Everything that the engine asks of the world. Byte ranges are valid only during the call.
#pragma once

#include <string_view>

#include "tunnel/base/address.h"

namespace fectun {

// The journal's priorities.
enum class Severity : uint8_t { kError = 3, kWarning = 4, kNotice = 5, kInfo = 6 };

class Output {
 public:
  virtual ~Output() = default;

  virtual void send_datagram(const Route& route, uint8_t tos, Bytes datagram) = 0;
  // Hands a peer's packet to the local application.
  virtual void deliver(const UdpPacket& packet) = 0;
  // False for a flow that the host is known to drop when it is delivered so.
  virtual bool may_deliver(const FlowKey& /*key*/) { return true; }
  // Sends a captured packet on the path that it would have taken without fectun.
  virtual void bypass(const UdpPacket& packet) = 0;
  // Engine::captures(peer) may have a new answer. Act on it before the next delivery takes effect.
  virtual void capture_changed(uint32_t peer) = 0;
  // The same for Engine::replying_peer(reply). Every call behind NAT causes these.
  virtual void reply_changed(const FlowKey& reply) = 0;
  virtual void log(Severity severity, std::string_view line) = 0;
};

}  // namespace fectun
