// Which flows lead to a peer that cannot answer probes, as far as can be told without.
#pragma once

#include <map>

#include "tunnel/engine/peer_context.h"

namespace fectun {

// Only those between the tunnel's own two addresses, with no sign of NAT at either end.
class Presumption {
 public:
  explicit Presumption(const PeerContext& peer) : peer_(peer) {}

  // Such a peer names its flows as they are before its NAT, and so gives that NAT away.
  bool admits(const FlowKey& inbound) {
    return untranslated_[inbound.destination.port] = joins_the_ends(inbound.reversed());
  }

  bool allows(const FlowKey& outbound, const FlowKey& inside, Duration age) const {
    if (outbound != inside || !joins_the_ends(outbound)) return false;
    if (const auto sign = untranslated_.find(outbound.source.port); sign != untranslated_.end())
      return sign->second;
    const bool needs_nat =
        outbound.source.address.is_private() && !outbound.destination.address.is_private();
    return age >= kWaitForSigns && !needs_nat && peer_.policy.owns(outbound.destination.address);
  }

  bool joins_the_ends(const FlowKey& outbound) const {
    const Address& source = outbound.source.address;
    return std::ranges::any_of(peer_.paths.open(), [&](const Path* path) {
      return (source == path->local() || peer_.engine.links.has(source)) &&
             outbound.destination.address == path->route().remote.address;
    });
  }

  void clear() { untranslated_.clear(); }

 private:
  static constexpr Duration kWaitForSigns = 200ms;

  const PeerContext& peer_;
  std::map<uint16_t, bool> untranslated_;  // by our port
};

}  // namespace fectun
