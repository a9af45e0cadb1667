#include "tunnel/engine/admission/peer_rules.h"

namespace fectun {

const Rule* PeerRules::protecting_rule(const FlowKey& key, const FlowKey& inside,
                                       uint8_t tos) const {
  const Policy& policy = roster_->policy();
  if (inside.source.port == policy.listen_port || is_another_peers(key.destination.address))
    return nullptr;
  return policy.protecting_rule(policy_.name, key, inside, tos);
}

Judgement PeerRules::judge_inbound(const FlowKey& key, const FlowKey& inside, uint8_t tos) const {
  const Address& source = key.source.address;
  const Address& destination = key.destination.address;
  if (is_another_peers(source) || !source.is_remote_unicast() ||
      source.is_v4() != destination.is_v4())
    return {wire::Verdict::kWrongSource};
  const Policy& policy = roster_->policy();
  const Rule* rule = policy.matching_rule(policy_.name, key, inside, tos);
  // Behind our NAT, the peer cannot know which flows are meant, so that is no disagreement.
  if (rule != nullptr && rule->exclude) return {wire::Verdict::kExcluded};
  if (rule == nullptr || !destination.is_remote_unicast() ||
      inside.destination.port == policy.listen_port)
    return {wire::Verdict::kNotInPolicy};
  return {wire::Verdict::kAccepted, rule};
}

}  // namespace fectun
