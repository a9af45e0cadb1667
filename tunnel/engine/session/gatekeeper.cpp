#include "tunnel/engine/session/gatekeeper.h"

namespace fectun {
namespace {

// 500 a second, in bursts of at most 50: about a tenth of a core.
constexpr Duration kCost = 2ms;
constexpr Duration kBurst = 100ms;
constexpr size_t kRemembered = 16384;

}  // namespace

bool Gatekeeper::may_compute(bool from_known_address, Time now) {
  Time& replenished = replenished_[from_known_address ? 1 : 0];
  if (replenished >= now + kBurst) return false;
  replenished = std::max(replenished, now) + kCost;
  return true;
}

const PublicKey* Gatekeeper::recall(const PublicKey& ephemeral) const {
  const auto found = senders_.find(ephemeral);
  return found == senders_.end() ? nullptr : &found->second;
}

void Gatekeeper::remember(const PublicKey& ephemeral, const PublicKey& sender) {
  if (order_.size() == kRemembered) {
    senders_.erase(order_.front());
    order_.pop_front();
  }
  senders_.emplace(ephemeral, sender);
  order_.push_back(ephemeral);
}

}  // namespace fectun
