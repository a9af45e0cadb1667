#include "tunnel/engine/peer_table.h"

namespace fectun {
namespace {

constexpr int kPeerIndexBits = 24 - Keyring::kTagBits;
// Limits on one poll's work. Each is about 0.2 ms of it.
constexpr int kMostTold = 16;
constexpr int kMostLookedAt = 1024;
constexpr int kMostWoken = 16;

}  // namespace

void PeerTable::on_new_roster(Time now) {
  slots_.resize(roster().id_limit());
  left_to_adopt_ = slots_.size();
  announce();
  tell_some(now);
}

void PeerTable::on_links_change(Time now) {
  links_news_ = announce();
  tell_some(now);
}

void PeerTable::on_network_change(AddressTest is_local, Time now) {
  is_local_ = std::move(is_local);
  network_news_ = announce();
  tell_some(now);
}

uint64_t PeerTable::announce() {
  left_to_tell_ = slots_.size();
  return ++news_;
}

void PeerTable::finish_adopting(Time now) {
  while (!has_adopted()) tell_some(now);
}

void PeerTable::tell_some(Time now) {
  for (int told = 0, looked = 0; !is_settled() && told < kMostTold && looked < kMostLookedAt;
       ++looked, --left_to_tell_) {
    const uint32_t id = turn_ % slots_.size();
    turn_ = id + 1;
    if (left_to_adopt_ > 0) --left_to_adopt_;
    // Peers are destroyed only here, where no caller holds a reference into one.
    if (slots_[id].peer && roster().peer(id) == nullptr) {
      remove(id, now);
      ++told;
    } else if (tell(id, now)) {
      ++told;
    }
  }
}

// Returns whether there was anything to tell.
bool PeerTable::tell(uint32_t id, Time now) {
  Slot& slot = slots_[id];
  const uint64_t had = std::exchange(slot.news, news_);
  const PeerPolicy* wanted = roster().peer(id);
  if (!slot.peer && wanted == nullptr) return false;
  const bool is_revised = slot.revision != roster().revision(id);
  slot.revision = roster().revision(id);
  if (slot.peer && !is_revised && had >= std::max(links_news_, network_news_)) return false;

  if (wanted != nullptr && (is_revised || !slot.peer)) {
    if (!slot.peer) add(id, *wanted);
    ++policy_updates_;
    slot.peer->apply_policy(*wanted, roster().has_new_identity(), now);
  } else if (is_revised || had < links_news_) {
    slot.peer->on_links_change(now);
  }
  if (had < network_news_) slot.peer->on_network_change(is_local_, now);
  mark_touched(id);
  return true;
}

void PeerTable::add(uint32_t id, const PeerPolicy& policy) {
  uint32_t index = 0;
  while (index == 0 || by_index_.contains(index))
    index = random_number(services_.handshakes.random) % (1U << kPeerIndexBits);
  by_index_[index] = id;
  slots_[id].index = index;
  // Starting just short of the wrap puts it in every session's first minutes, not in its 500th day.
  const auto first_number =
      static_cast<uint32_t>(-1 - random_number(services_.handshakes.random) % 4096);
  slots_[id].peer = std::make_unique<Peer>(services_, policy, id, index, first_number);
}

void PeerTable::remove(uint32_t id, Time now) {
  Slot& slot = slots_[id];
  slot.peer->say_goodbye(now);
  slot.peer->end_flows(true, now);
  by_index_.erase(slot.index);
  slot.peer.reset();
  timers_.set(id, kNever);
}

const Peer& PeerTable::inform(uint32_t id, Time now) {
  if (slots_[id].news != news_) tell(id, now);
  return *slots_[id].peer;
}

Peer& PeerTable::touch(uint32_t id, Time now) {
  inform(id, now);
  mark_touched(id);
  return *slots_[id].peer;
}

void PeerTable::mark_touched(uint32_t id) {
  if (!std::exchange(slots_[id].touched, true)) touched_.push_back(id);
}

std::optional<uint32_t> PeerTable::with_index(uint32_t index) const {
  const auto found = by_index_.find(index);
  return found == by_index_.end() ? std::nullopt : std::optional(found->second);
}

Time PeerTable::poll(Time now) {
  tell_some(now);
  for (int woken = 0; woken < kMostWoken; ++woken) {
    const std::optional<uint32_t> id = timers_.due(now);
    if (!id) break;
    timers_.set(*id, kNever);
    touch(*id, now);
  }
  for (const uint32_t id : touched_) {
    if (slots_[id].news != news_) tell(id, now);
    slots_[id].touched = false;
    if (slots_[id].peer) timers_.set(id, slots_[id].peer->poll(now));
  }
  touched_.clear();
  return is_settled() ? timers_.next() : now;
}

}  // namespace fectun
