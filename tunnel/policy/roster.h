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
  Roster(Policy policy, KeyPair identity, const Roster* previous = nullptr);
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

  std::optional<uint32_t> named(std::string_view name) const;
  std::optional<uint32_t> with_key(const PublicKey& key) const;
  std::optional<uint32_t> owner_of(const Address& address) const { return owners_.find(address); }

 private:
  struct Entry {
    const PeerPolicy* peer = nullptr;
    uint64_t revision = 0;
  };

  void keep_ids(const Roster& previous, std::vector<const PeerPolicy*>& newcomers);
  void note_changes(const Roster& previous);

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
