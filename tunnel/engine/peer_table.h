// The engine's peers and their timers. News that concerns them all reaches a few in each poll, and
// any other just before it is used, so that no call's work grows with their number.
#pragma once

#include "tunnel/engine/peer.h"

namespace fectun {

class PeerTable {
 public:
  using AddressTest = Peer::AddressTest;

  explicit PeerTable(const PeerServices& services) : services_(services) {}

  // The engine has a new roster. Call finish_adopting() before it gets that.
  void on_new_roster(Time now);
  // Whether all have had the news of it.
  bool has_adopted() const { return left_to_adopt_ == 0; }
  void finish_adopting(Time now);
  // Whether all have had all news.
  bool is_settled() const { return left_to_tell_ == 0; }
  uint64_t policy_updates() const { return policy_updates_; }
  void on_links_change(Time now);
  void on_network_change(AddressTest is_local, Time now);

  // The peer, up to date.
  const Peer& inform(uint32_t id, Time now);
  // The same, and the next poll() attends to it.
  Peer& touch(uint32_t id, Time now);
  // As it stands; null if there is none.
  Peer* find(uint32_t id) const { return id < slots_.size() ? slots_[id].peer.get() : nullptr; }
  // By the index that datagrams and probes carry.
  std::optional<uint32_t> with_index(uint32_t index) const;

  template <typename Visit>
  void touch_all(Time now, Visit visit) {
    finish_adopting(now);
    for (uint32_t id = 0; id < slots_.size(); ++id) {
      if (slots_[id].peer) visit(touch(id, now));
    }
  }

  // Returns when to call again.
  Time poll(Time now);

 private:
  struct Slot {
    std::unique_ptr<Peer> peer;
    uint32_t index = 0;
    bool touched = false;
    uint64_t revision = 0;  // of its policy
    uint64_t news = 0;      // the latest that it has had
  };

  const Roster& roster() const { return *services_.handshakes.roster; }
  uint64_t announce();
  void tell_some(Time now);
  bool tell(uint32_t id, Time now);
  void add(uint32_t id, const PeerPolicy& policy);
  void remove(uint32_t id, Time now);
  void mark_touched(uint32_t id);

  PeerServices services_;
  std::vector<Slot> slots_;
  tsl::robin_map<uint32_t, uint32_t> by_index_;
  std::vector<uint32_t> touched_;
  DeadlineQueue timers_;

  // News is numbered.
  uint64_t news_ = 0;
  uint64_t links_news_ = 0;
  uint64_t network_news_ = 0;
  AddressTest is_local_;
  // The round of telling goes on from where it is, so that frequent news cannot starve the last.
  size_t left_to_tell_ = 0;
  size_t left_to_adopt_ = 0;
  uint32_t turn_ = 0;
  uint64_t policy_updates_ = 0;
};

}  // namespace fectun
