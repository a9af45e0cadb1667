// How daemons learn that one is dead sooner than silence could tell them. The kernel refuses the
// datagrams for a killed one, by ICMP. This table makes it do so for a frozen one too, and shows
// the daemon the refusals of its own.
#pragma once

#include "tunnel/linux/device/lease.h"
#include "tunnel/linux/nft/table.h"

namespace fectun {

// Written to the TUN, this renews the table's lease.
UdpPacket heartbeat_packet(Term term);

class LivenessRules {
 public:
  // Throws UserError. What the kernel has no module for is left out.
  LivenessRules(const std::string& tun_name, unsigned tun, uint16_t listen_port,
                uint16_t log_group);

 private:
  nft::Table table_;
};

}  // namespace fectun
