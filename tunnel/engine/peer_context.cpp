#include "tunnel/engine/peer_context.h"

namespace fectun {

uint32_t PeerContext::exit() {
  const Route& route = paths.active().route();
  if (route.device != 0) return engine.devices.is_capturing() ? route.device : 0;
  // A peer that has just moved is taken to be behind the same device, until that is known.
  return last_exit = engine.devices.exit_towards(route.remote).value_or(last_exit);
}

bool PeerContext::leaves_by(uint32_t device) {
  if (exit() == device) return true;
  if (engine.links.with_device(device) != wire::kUnlisted) return engine.devices.is_capturing();
  return paths.are_several() && std::ranges::any_of(paths.open(), [&](const Path* path) {
           return path->link().device.empty() &&
                  engine.devices.exit_towards(path->route().remote) == device;
         });
}

Judgement PeerContext::judge_proven(const FlowKey& key, const FlowKey& inside, uint8_t tos) const {
  const Address& source = key.source.address;
  const Address& destination = key.destination.address;
  if (engine.roster->owner_of(source).value_or(id) != id || !source.is_remote_unicast() ||
      source.is_v4() != destination.is_v4()) {
    return {wire::Verdict::kWrongSource};
  }
  const Rule* rule = engine.policy().matching_rule(policy.name, key, inside, tos);
  // Behind our NAT, the peer cannot know which flows are meant, so that is no disagreement.
  if (rule != nullptr && rule->exclude) return {wire::Verdict::kExcluded};
  if (rule == nullptr || rule->exclude || !destination.is_remote_unicast() ||
      inside.destination.port == engine.policy().listen_port) {
    return {wire::Verdict::kNotInPolicy};
  }
  return {wire::Verdict::kAccepted, rule};
}

void PeerContext::note_refusal(const FlowKey& key, wire::Verdict verdict, Time now) {
  if (verdict == wire::Verdict::kExcluded) return;
  ++counters.flows_refused;
  last_refusal = {key, verdict, now};
  if (verdict == wire::Verdict::kOverLimit || !refusal_warnings.allow(now)) return;
  log(Severity::kWarning, fmt::format("refused its flow {} > {}: {}", key.source.text(),
                                      key.destination.text(), describe(verdict)));
}

}  // namespace fectun
