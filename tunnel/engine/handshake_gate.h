// Takes in handshake messages. Whose they are is known only after costly arithmetic, so this limits
// how many are computed, and computes one in each poll.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "tunnel/engine/peer_table.h"

namespace fectun {

class HandshakeGate {
 public:
  HandshakeGate(const HandshakeContext& context, const Watchlist& watchlist, PeerTable& peers)
      : context_(context), watchlist_(watchlist), peers_(peers), mac_(identity().public_key) {}

  void on_new_roster() { mac_ = wire::HandshakeMac(identity().public_key); }
  // Each returns false for a datagram that it rejects.
  bool on_initiation(Bytes datagram, const Route& route, Time now);
  bool on_response(uint32_t index, Bytes datagram, const Route& route, Time now);

  bool has_work() const { return !waiting_.empty(); }
  // Returns false if the message turns out to be bad.
  bool compute_next(Time now);

  uint64_t throttled() const { return throttled_; }
  const std::optional<KeyMismatch>& key_mismatch() const { return key_mismatch_; }

 private:
  struct Waiting {
    std::vector<uint8_t> message;
    size_t size;     // of its datagram
    uint32_t index;  // 0 for an initiation
    Route route;
  };

  const KeyPair& identity() const { return context_.roster->identity(); }
  bool repeat_response(Bytes message, size_t size, const Route& route, Time now);
  Peer* awaiting_response(uint32_t index, Time now);
  bool answer_initiation(const Waiting& waiting, Time now);
  bool may_compute(bool from_known_address, Time now);
  void note_key_mismatch(const Route& route, const std::optional<PublicKey>& key, Time now);

  const HandshakeContext& context_;
  const Watchlist& watchlist_;
  PeerTable& peers_;
  wire::HandshakeMac mac_;
  Gatekeeper gatekeeper_;
  std::deque<Waiting> waiting_;
  uint64_t throttled_ = 0;
  std::optional<KeyMismatch> key_mismatch_;
  Throttle stranger_warnings_{60s};
};

}  // namespace fectun
