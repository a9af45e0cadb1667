// Runs the handshakes with one peer, and hands their keys to Keyring.
#pragma once

#include "tunnel/engine/path/paths.h"
#include "tunnel/engine/session/gatekeeper.h"
#include "tunnel/engine/session/handshake_rate_limit.h"
#include "tunnel/engine/status/peer_log.h"
#include "tunnel/policy/roster.h"

namespace fectun {

// What the handshakes with all peers share.
struct HandshakeContext {
  Output& output;
  const RandomSource& random;
  const CurrentRoster& roster;
  uint32_t responder_id = 0;  // which probes for this daemon carry
  HandshakeRateLimit limit{};
  size_t peers_up = 0;
};

class Handshaker {
 public:
  Handshaker(const HandshakeContext& context, const PeerPolicy& policy, Keyring& keyring,
             Paths& paths, const PeerLog& log);

  // Starts or repeats a handshake. Call it again at next_attempt() until it is confirmed.
  void attempt(const std::optional<Route>& route, Time now);
  Time next_attempt() const { return next_attempt_; }
  // Only its confirmation is missing, which costs no arithmetic.
  bool is_answered() const { return keyring_.answered() != nullptr; }
  void cancel();

  void respond(Initiation& initiation, const Route& route, Time now);
  // Repeats our response if `ephemeral` is that of a handshake which awaits confirmation.
  void repeat_response(const PublicKey& ephemeral, size_t initiation_size, const Route& route,
                       Time now);

  bool awaits_response(uint32_t index) const { return initiated_ && initiated_->index == index; }
  bool on_response(Bytes noise_message, const Route& route, Time now);
  // The version of the wire in the latest handshake that failed for it.
  std::optional<uint8_t> other_version() const { return other_version_; }
  void forget_other_version() { other_version_.reset(); }

 private:
  struct Initiated {
    noise::Handshake state;
    uint32_t index;
    int64_t sealed_before;
    Time created;
    std::vector<uint8_t> datagram;
  };

  void start(Time now);
  const KeyPair& identity() const { return context_.roster->identity(); }
  wire::Greeting greeting();
  bool speaks_our_version(const wire::Greeting& greeting);

  const HandshakeContext& context_;
  const PeerPolicy& policy_;
  Keyring& keyring_;
  Paths& paths_;
  const PeerLog& log_;
  uint64_t instance_;
  size_t key_turn_ = 0;
  Time next_attempt_ = kLongAgo;
  std::optional<Initiated> initiated_;
  Route answered_route_;
  bool confirmation_sent_ = false;
  std::optional<uint8_t> other_version_;
};

}  // namespace fectun
