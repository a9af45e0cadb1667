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
  bool may_compute(bool from_known_address, Time now) {
    Time& replenished = replenished_[from_known_address ? 1 : 0];
    if (replenished >= now + kBurst) return false;
    replenished = std::max(replenished, now) + kCost;
    return true;
  }

  // The static key behind an initiation that was answered lately.
  const PublicKey* recall(const PublicKey& ephemeral) const {
    const auto found = senders_.find(ephemeral);
    return found == senders_.end() ? nullptr : &found->second;
  }

  void remember(const PublicKey& ephemeral, const PublicKey& sender) {
    if (order_.size() == kRemembered) {
      senders_.erase(order_.front());
      order_.pop_front();
    }
    senders_.emplace(ephemeral, sender);
    order_.push_back(ephemeral);
  }

 private:
  // 500 a second, in bursts of at most 50: about a tenth of a core.
  static constexpr Duration kCost = 2ms;
  static constexpr Duration kBurst = 100ms;
  static constexpr size_t kRemembered = 16384;

  // For strangers and for known addresses: when the allowance will be whole again.
  std::array<Time, 2> replenished_{kLongAgo, kLongAgo};
  std::map<PublicKey, PublicKey> senders_;
  std::deque<PublicKey> order_;
};

}  // namespace fectun
