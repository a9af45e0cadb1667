#include "tunnel/policy/roster.h"

namespace fectun {

Roster::Roster(Policy policy, KeyPair identity, const Roster* previous)
    : policy_(std::move(policy)), identity_(std::move(identity)) {
  std::vector<const PeerPolicy*> newcomers;
  newcomers.reserve(policy_.peers.size());
  for (const PeerPolicy& each : policy_.peers) newcomers.push_back(&each);
  if (previous != nullptr) keep_ids(*previous, newcomers);

  // An id rests for one policy, so that nothing can take a newcomer for the peer that has left.
  uint32_t next = 0;
  for (const PeerPolicy* newcomer : newcomers) {
    while (next < id_limit() && (peer(next) != nullptr || previous->peer(next) != nullptr)) ++next;
    if (next == id_limit()) entries_.emplace_back();
    entries_[next++].peer = newcomer;
  }

  std::vector<Owners::Entry> networks;
  for (uint32_t id = 0; id < id_limit(); ++id) {
    if (peer(id) == nullptr) continue;
    by_name_[peer(id)->name] = id;
    for (const PublicKey& key : peer(id)->public_keys) by_key_[key] = id;
    for (const Network& network : peer(id)->networks) networks.emplace_back(network, id);
  }
  owners_ = Owners(std::move(networks));
  if (previous != nullptr) note_changes(*previous);
}

void Roster::keep_ids(const Roster& previous, std::vector<const PeerPolicy*>& newcomers) {
  entries_.resize(previous.id_limit());
  const auto claim = [&](const PeerPolicy* claimant, std::optional<uint32_t> id) {
    if (!id || peer(*id) != nullptr) return false;
    entries_[*id].peer = claimant;
    return true;
  };
  // A key identifies a peer better than its name does, so keys claim first.
  std::erase_if(newcomers, [&](const PeerPolicy* each) {
    return std::ranges::any_of(each->public_keys, [&](const PublicKey& key) {
      return claim(each, previous.with_key(key));
    });
  });
  std::erase_if(newcomers,
                [&](const PeerPolicy* each) { return claim(each, previous.named(each->name)); });
}

void Roster::note_changes(const Roster& previous) {
  const Policy& old = previous.policy_;
  has_new_identity_ = identity_.public_key != previous.identity_.public_key;
  // A flow of one peer may be from or to what is now another's network.
  const bool concerns_all = has_new_identity_ || policy_.rules != old.rules ||
                            policy_.links != old.links || policy_.max_flows != old.max_flows ||
                            owners_ != previous.owners_;
  for (uint32_t id = 0; id < previous.id_limit(); ++id) {
    const bool same = !concerns_all && peer(id) != nullptr && previous.peer(id) != nullptr &&
                      *peer(id) == *previous.peer(id);
    entries_[id].revision = previous.revision(id) + (same ? 0 : 1);
  }
}

std::optional<uint32_t> Roster::named(std::string_view name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? std::nullopt : std::optional(found->second);
}

std::optional<uint32_t> Roster::with_key(const PublicKey& key) const {
  const auto found = by_key_.find(key);
  return found == by_key_.end() ? std::nullopt : std::optional(found->second);
}

}  // namespace fectun
