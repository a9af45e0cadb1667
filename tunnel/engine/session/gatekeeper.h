// Bounds what strangers, and replayed initiations, can make us compute.
#pragma once

#include <deque>
#include <map>

#include "estimator/time.h"
#include "tunnel/wire/messages.h"

namespace fectun {

// An initiation that has been decrypted, but may be a replay.
struct Initiation {
  noise::Handshake state;
  wire::Greeting greeting;
  PublicKey ephemeral{};
};

class Gatekeeper {
 public:
  // Whether to spend a Diffie-Hellman on this message. Addresses at which we know a peer have an
  // allowance of their own, so that a flood from elsewhere cannot lock peers out.
  bool may_compute(bool from_known_address, Time now);

  // The static key behind an initiation that was answered lately.
  const PublicKey* recall(const PublicKey& ephemeral) const;
  void remember(const PublicKey& ephemeral, const PublicKey& sender);

 private:
  // For strangers and for known addresses: when the allowance will be whole again.
  std::array<Time, 2> replenished_{kLongAgo, kLongAgo};
  std::map<PublicKey, PublicKey> senders_;
  std::deque<PublicKey> order_;
};

}  // namespace fectun
