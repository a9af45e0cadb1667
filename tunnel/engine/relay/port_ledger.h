// Gives a relay's ports to its peers' sockets, and keeps a port that has closed from other peers
// while packets for its last owner may still come.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "tunnel/engine/host/relay_output.h"
#include "tunnel/policy/roster.h"

namespace fectun {

class PortLedger {
 public:
  // As long as a SIP registration may last.
  static constexpr Duration kRest = 1h;

  PortLedger(const CurrentRoster& roster, RelayOutput& output) : roster_(roster), output_(output) {}

  // They rest from now on.
  void restore(const std::map<uint16_t, PortOwner>& ports, Time now);
  // Nothing if the peer has as many as it may, or none is free.
  std::optional<uint16_t> open(const PortOwner& owner, uint32_t peer, Time now);
  void close(uint16_t port, Time now);
  // Whether it is open, or is kept for its last owner.
  bool holds(uint16_t port) const { return ports_.contains(port); }
  // The peer whose port it is, while it is open.
  std::optional<uint32_t> user_of(uint16_t port) const {
    const auto found = ports_.find(port);
    return found == ports_.end() ? std::nullopt : found->second.user;
  }

 private:
  struct Pool;
  struct Entry {
    PortOwner owner;
    std::optional<uint32_t> user;
    Time closed;
  };

  std::optional<uint16_t> open_new(const PortOwner& owner, const Pool& pool);
  std::optional<uint16_t> reopen_own(const PublicKey& peer, const Pool& pool);
  bool may_hold_more(const PublicKey& peer, const Pool& pool) const;
  void rest(uint16_t port, Time now);
  void forget(uint16_t port);

  const CurrentRoster& roster_;
  RelayOutput& output_;
  std::map<uint16_t, Entry> ports_;
  std::map<PublicKey, std::map<wire::SocketId, uint16_t>> by_owner_;
  std::set<std::pair<Time, uint16_t>> resting_;
};

}  // namespace fectun
