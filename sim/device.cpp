#include "sim/device.h"

namespace fectun::sim {

bool Device::shows(const FlowKey& flow, const Policy& policy, Time now) {
  const auto owns = [&](const PeerPolicy& peer) { return peer.owns(flow.destination.address); };
  if (!watched_.contains(flow.destination.address) && std::ranges::none_of(policy.peers, owns))
    return false;
  Met& met = met_[flow];
  if (now > std::exchange(met.last, now) + Sighting::kMemory) return false;
  const Duration cost = Duration(1s) / Sighting::kPerSecond;
  met.credit_from = std::max(met.credit_from, now - Sighting::kBurst * cost);
  if (now < met.credit_from + cost) return false;
  met.credit_from += cost;
  return true;
}

void Device::set_taken(const FlowKey& flow, uint32_t /*device*/, bool taken) {
  taken_.erase(flow);
  if (taken) taken_.insert(flow);
}

void Device::set_watched(const Address& destination, bool watched) {
  watched_.erase(destination);
  if (watched) watched_.insert(destination);
}

std::optional<FlowKey> Device::opposite(const FlowKey& key) {
  for (const auto& [first, reply] : connections) {
    if (key == first || key == reply) return key == first ? reply : first;
  }
  return std::nullopt;
}

}  // namespace fectun::sim
