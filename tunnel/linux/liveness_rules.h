// How daemons learn that one is dead sooner than silence could tell them. The kernel refuses the
// datagrams for a killed one, by ICMP. This table makes it do so for a frozen one too, and shows
// the daemon the refusals of its own.
#pragma once

#include "tunnel/linux/lease.h"
#include "tunnel/linux/nft/table.h"

namespace fectun {

// Written to the TUN, this renews the leases in tables of the family inet.
UdpPacket heartbeat_packet(Term term);
// Defines such a table's lease, and the chain that renews it.
void define_inet_lease(unsigned tun, int priority, nft::Batch& batch);
inline constexpr Lease kInetLease(nft::kProtocol);
// This table sees heartbeats last, and drops them.
inline constexpr int kHeartbeatPriority = -500;

class LivenessRules {
 public:
  // Throws UserError. What the kernel has no module for is left out.
  LivenessRules(const std::string& tun_name, unsigned tun, uint16_t listen_port,
                std::optional<uint16_t> log_group);

 private:
  nft::Table table_;
};

}  // namespace fectun
