#include "tunnel/engine/path/keyring.h"

namespace fectun {
namespace {

constexpr Duration kPreviousLifetime = 30s;
// Datagrams under the old keys are still on their way for this long after a switch.
constexpr Duration kSwitchOverlap = 2s;
// Responses may use half of the tags. The rest are for the other keys and our own initiation.
constexpr size_t kMostResponses = (size_t{1} << Keyring::kTagBits) / 2;

}  // namespace

uint32_t Keyring::fresh_index(uint32_t reserved) {
  while (true) {
    last_tag_ = (last_tag_ + 1) % (1U << kTagBits);
    const uint32_t index = peer_index_ << kTagBits | last_tag_;
    if (index != reserved && find(index) == nullptr) return index;
  }
}

SessionKeys* Keyring::find(uint32_t index) {
  for (std::optional<SessionKeys>& slot : slots_) {
    if (slot && slot->index == index) return &*slot;
  }
  for (Response& response : responses_) {
    if (response.session.index == index) return &response.session;
  }
  return nullptr;
}

void Keyring::offer(Response response) {
  responses_.push_back(std::move(response));
  if (responses_.size() <= kMostResponses) return;
  // The address with the most waiting responses loses its oldest.
  responses_.erase(std::ranges::max_element(responses_, {}, [&](const Response& one) {
    return std::ranges::count_if(
        responses_, [&](const Response& other) { return other.to.address == one.to.address; });
  }));
}

Response* Keyring::response_to(const PublicKey& ephemeral) {
  const auto found = std::ranges::find(responses_, ephemeral, &Response::ephemeral);
  return found == responses_.end() ? nullptr : &*found;
}

Response* Keyring::response_with(const SessionKeys& session) {
  const auto found = std::ranges::find_if(
      responses_, [&](const Response& response) { return &response.session == &session; });
  return found == responses_.end() ? nullptr : &*found;
}

bool Keyring::on_authentic(const SessionKeys& session, Time now) {
  if (&session == current()) return false;
  previous_used_ = now;
  if (&session == get(kPrevious)) {
    if (current() == nullptr || (current()->follows && now >= switched_ + kSwitchOverlap)) {
      std::swap(slots_[kCurrent], slots_[kPrevious]);
      switched_ = now;
    }
    return false;
  }
  if (current() != nullptr) slots_[kPrevious] = slots_[kCurrent];
  slots_[kCurrent] = session;
  if (&session == answered()) {
    slots_[kAnswered].reset();
  } else {
    responses_.clear();
  }
  switched_ = now;
  // The replay window starts anew with a new instance, so the old one's keys must go.
  const uint64_t instance = current()->remote.instance;
  drop_if([&](const SessionKeys& other) { return other.remote.instance != instance; });
  return true;
}

void Keyring::expire(int64_t sealed, Time now) {
  if (now > previous_used_ + kPreviousLifetime) slots_[kPrevious].reset();
  drop_if(
      [&](const SessionKeys& session) { return sealed - session.sealed_before > kMaxDatagrams; });
}

void Keyring::drop_revoked(const PeerPolicy& policy) {
  drop_if([&](const SessionKeys& session) { return !policy.has_key(session.remote_key); });
}

}  // namespace fectun
