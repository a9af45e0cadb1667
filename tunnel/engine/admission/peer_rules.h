// What the policy says of one peer's flows.
#pragma once

#include "tunnel/engine/receive/recipient.h"
#include "tunnel/policy/roster.h"

namespace fectun {

// `key` is a flow's headers at the device, and `inside` those on the inner side of this host's NAT.
class PeerRules {
 public:
  // `policy` is the peer's entry, and may change while this lives.
  PeerRules(const CurrentRoster& roster, uint32_t id, const PeerPolicy& policy)
      : roster_(roster), id_(id), policy_(policy) {}

  uint32_t id() const { return id_; }
  const PeerPolicy& policy() const { return policy_; }
  size_t max_flows() const { return roster_->policy().max_flows; }
  // In each direction. Flows that are never taken must leave room for those that are.
  size_t max_watched() const { return 2 * max_flows(); }

  // Whether either end says `when_down: drop`.
  bool drops() const { return policy_.when_down == WhenDown::kDrop || asks_drop_; }
  // What the peer's greeting says.
  void set_asks_drop(bool asks) { asks_drop_ = asks; }
  // Where its datagrams come from.
  void set_outer_address(const Address& address) { outer_ = address; }
  // Whether this host's own policy lets flows to, or from, that address do without a proof.
  bool allows_claim(const Address& remote) const {
    return !policy_.direct && roster_->owner_of(remote) == id_;
  }

  // Null unless a rule protects this flow to the peer.
  const Rule* protecting_rule(const FlowKey& key, const FlowKey& inside, uint8_t tos) const {
    const Policy& policy = roster_->policy();
    if (inside.source.port == policy.listen_port || is_kept_for_another(key.destination.address))
      return nullptr;
    return policy.protecting_rule(policy_.name, key, inside, tos);
  }

  // Whether the peer may deliver a flow with these headers.
  Judgement judge_inbound(const FlowKey& key, const FlowKey& inside, uint8_t tos) const {
    const Address& source = key.source.address;
    const Address& destination = key.destination.address;
    if (is_kept_for_another(source) || !source.is_remote_unicast() ||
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

 private:
  // A proof entitles a peer to a flow in another's networks if it may be behind that one, as a
  // laptop is behind its router. But where calls never go directly, those addresses vouch for their
  // sender.
  bool is_kept_for_another(const Address& address) const {
    const uint32_t id = roster_->owner_of(address).value_or(id_);
    if (id == id_) return false;
    const PeerPolicy& owner = *roster_->peer(id);
    const bool may_be_behind = outer_.is_v4() != address.is_v4() || roster_->owner_of(outer_) == id;
    return !may_be_behind || !owner.direct || owner.when_down == WhenDown::kDrop;
  }

  const CurrentRoster& roster_;
  uint32_t id_;
  const PeerPolicy& policy_;
  bool asks_drop_ = false;
  Address outer_;
};

}  // namespace fectun
