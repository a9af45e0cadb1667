// Watches for a moment where packets go in this host's kernel, with a temporary nftables table.
#pragma once

#include <map>

#include "tunnel/policy/policy.h"

namespace fectun {

// Priorities of chains. The later is still before a new connection would be remembered.
inline constexpr int kBeforeFirewall = -490;
inline constexpr int kAfterFirewall = 490;

// How many packets reached each stage on their way in.
struct Funnel {
  uint64_t arrived = 0;
  uint64_t routed = 0;   // passed the reverse-path filter, and had somewhere to go
  uint64_t allowed = 0;  // passed the firewall
};

struct Observation {
  Funnel tunnel;                       // datagrams to the tunnel's port
  uint64_t forwarded = 0;              // packets of any kind
  std::map<FlowKey, uint64_t> direct;  // other UDP on real devices, with its packets
};

// Needs CAP_NET_ADMIN; throws UserError without it.
Observation observe_traffic(const Policy& policy, Duration duration);

}  // namespace fectun
