// A policy, with the ids of its peers and the ways to find them. It never changes, and needs no
// engine, so another thread can make the next one while packets flow.
#pragma once

#include <map>
#include <memory>

#include "tunnel/policy/owners.h"
#include "tunnel/policy/policy.h"

namespace fectun {

class Roster {
 public:
  // Peers that keep their name, or a key, keep the ids that they have in `previous`.
  Roster(Policy policy, KeyPair identity, const Roster* previous = nullptr)
      : policy_(std::move(policy)), identity_(std::move(identity)) {
    std::vector<const PeerPolicy*> newcomers;
    newcomers.reserve(policy_.peers.size());
    for (const PeerPolicy& each : policy_.peers) newcomers.push_back(&each);
    if (previous != nullptr) keep_ids(*previous, newcomers);

    // An id rests for one policy, so that nothing can take a newcomer for the peer that has left.
    uint32_t next = 0;
    for (const PeerPolicy* newcomer : newcomers) {
      while (next < id_limit() && (peer(next) != nullptr || previous->peer(next) != nullptr))
        ++next;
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

  Roster(const Roster&) = delete;
  Roster& operator=(const Roster&) = delete;

  const Policy& policy() const { return policy_; }
  const KeyPair& identity() const { return identity_; }
  bool has_new_identity() const { return has_new_identity_; }

  // All ids are below this, those that have just been given up included.
  uint32_t id_limit() const { return static_cast<uint32_t>(entries_.size()); }
  // Null if no peer has this id.
  const PeerPolicy* peer(uint32_t id) const { return entries_[id].peer; }
  // It rises with any change that concerns the peer.
  uint64_t revision(uint32_t id) const { return entries_[id].revision; }

  std::optional<uint32_t> named(std::string_view name) const {
    const auto found = by_name_.find(name);
    return found == by_name_.end() ? std::nullopt : std::optional(found->second);
  }

  std::optional<uint32_t> with_key(const PublicKey& key) const {
    const auto found = by_key_.find(key);
    return found == by_key_.end() ? std::nullopt : std::optional(found->second);
  }

  std::optional<uint32_t> owner_of(const Address& address) const { return owners_.find(address); }

 private:
  struct Entry {
    const PeerPolicy* peer = nullptr;
    uint64_t revision = 0;
  };

  void keep_ids(const Roster& previous, std::vector<const PeerPolicy*>& newcomers) {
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

  void note_changes(const Roster& previous) {
    const Policy& old = previous.policy_;
    has_new_identity_ = identity_.public_key != previous.identity_.public_key;
    // A flow of one peer may be from or to what is now another's network.
    const bool concerns_all = has_new_identity_ || policy_.rules != old.rules ||
                              policy_.relay != old.relay || policy_.links != old.links ||
                              policy_.max_flows != old.max_flows || owners_ != previous.owners_;
    for (uint32_t id = 0; id < previous.id_limit(); ++id) {
      const bool same = !concerns_all && peer(id) != nullptr && previous.peer(id) != nullptr &&
                        *peer(id) == *previous.peer(id);
      entries_[id].revision = previous.revision(id) + (same ? 0 : 1);
    }
  }

  Policy policy_;
  KeyPair identity_;
  bool has_new_identity_ = false;
  std::vector<Entry> entries_;  // by id
  std::map<std::string_view, uint32_t> by_name_;
  std::map<PublicKey, uint32_t> by_key_;
  Owners owners_;
};

// Parts keep a reference to the engine's one, and so always see the policy that is in force.
using CurrentRoster = std::shared_ptr<const Roster>;

}  // namespace fectun
