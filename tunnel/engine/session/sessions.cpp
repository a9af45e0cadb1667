#include "tunnel/engine/session/sessions.h"

namespace fectun {
namespace {

// Datagram numbers are the nonces, and have 32 bits.
constexpr int64_t kMaxDatagrams = int64_t{1} << 30;
constexpr Duration kPreviousLifetime = 30s;
// Datagrams under the old keys are still on their way for this long after a switch.
constexpr Duration kSwitchOverlap = 2s;

}  // namespace

uint32_t Sessions::fresh_index(uint32_t reserved) {
  while (true) {
    last_tag_ = (last_tag_ + 1) % (1U << kTagBits);
    const uint32_t index = peer_index_ << kTagBits | last_tag_;
    if (index != reserved && find(index) == nullptr) return index;
  }
}

Session* Sessions::find(uint32_t index) {
  for (std::optional<Session>& slot : slots_) {
    if (slot && slot->index == index) return &*slot;
  }
  return nullptr;
}

bool Sessions::on_authentic(const Session& session, bool follows, Time now) {
  if (&session == current()) return false;
  previous_used_ = now;
  if (&session == get(kPrevious)) {
    if (current() == nullptr || (follows && now >= switched_ + kSwitchOverlap)) {
      std::swap(slots_[kCurrent], slots_[kPrevious]);
      switched_ = now;
    }
    return false;
  }
  std::optional<Session>& candidate = slots_[&session == offered() ? kOffered : kAnswered];
  if (current() != nullptr) slots_[kPrevious] = slots_[kCurrent];
  slots_[kCurrent] = std::exchange(candidate, std::nullopt);
  switched_ = now;
  // The replay window starts anew with a new instance, so the old one's keys must go.
  const uint64_t instance = current()->remote.instance;
  drop_if([&](const Session& other) { return other.remote.instance != instance; });
  return true;
}

void Sessions::expire(int64_t sealed, Time now) {
  if (now > previous_used_ + kPreviousLifetime) slots_[kPrevious].reset();
  drop_if([&](const Session& session) { return sealed - session.sealed_before > kMaxDatagrams; });
}

void Sessions::drop_revoked(const PeerPolicy& policy) {
  drop_if([&](const Session& session) { return !policy.has_key(session.remote_key); });
}

}  // namespace fectun
