// Receives the first bytes of the packets that our nftables rules log.
#pragma once

#include "tunnel/linux/netlink.h"
#include "tunnel/wire/ip_packet.h"

namespace fectun {

// Why a rule logs a packet; it is the log's prefix.
enum class Logged : char {
  kAtHook = 'h',
  kFirstRtcp = 'o',
  kGuarded = 'g',
  kElsewhere = 'e',
  kIpsec = 'i',
  kMoved = 'm',
  kTunnel = 't',
  kProbe = 'p',
  kDirect = 'd',
  kListened = 'l',
  kFirstCandidate = 'f',
  kCandidate = 'c',
  kDirectAnswer = 'a',
  kStray = 's',
  kRefusal = 'r',  // the packet is the one that ICMP quotes
};
inline std::string prefix_of(Logged why) {
  return {static_cast<char>(why)};
}

class PacketLog {
 public:
  // Takes a group that no other program has. Throws UserError.
  PacketLog();

  uint16_t group() const { return group_; }
  int fd() const { return netlink_.fd(); }

  using Visitor = std::function<void(Logged, const wire::Peeked&)>;
  // Reads one batch, and returns whether more may be waiting.
  bool read(const Visitor& visit);

 private:
  int bind_group();

  Netlink netlink_{NETLINK_NETFILTER};
  uint16_t group_;
};

}  // namespace fectun
