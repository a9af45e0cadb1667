// Two hosts, and a path on which a test can tell probes from the rest.
#pragma once

#include <random>

#include "tests/support/call.h"

namespace fectun::test {

inline bool is_probe(const sim::Transit& transit) {
  return transit.bypassed && wire::decode_probe(transit.bytes);
}

struct Proving : sim::Testbed {
  // `adjust` runs before the hosts start.
  explicit Proving(uint64_t seed = 1, Duration delay = 10ms,
                   const std::function<void(Proving&)>& adjust = {})
      : Testbed(one_way(delay), one_way(delay), {}, seed), dice(seed) {
    if (adjust) adjust(*this);
    connect();
  }

  bool chance(double probability) { return std::bernoulli_distribution(probability)(dice); }

  // Of host 0's one direct flow.
  std::optional<BypassReason> cause() {
    const std::vector<DirectFlow> flows = host(0).status().direct_flows;
    return flows.size() == 1 ? std::optional(flows[0].cause) : std::nullopt;
  }

  std::mt19937_64 dice;
};

// When the last packet that took the direct path, or else the tunnel, was sent.
inline Time last_sent(const Call& call, bool bypassed) {
  Time last = kLongAgo;
  for (const Call::Packet& packet : call.packets) {
    if (packet.arrived != kNever && packet.bypassed == bypassed) last = packet.sent;
  }
  return last;
}

inline int moves(const Call& call) {
  int count = 0;
  bool bypassed = true;
  for (const Call::Packet& packet : call.packets) {
    if (packet.arrived != kNever && std::exchange(bypassed, packet.bypassed) != packet.bypassed)
      ++count;
  }
  return count;
}

}  // namespace fectun::test
