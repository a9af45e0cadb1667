// The keys that we share with one peer: those in use, the last ones, and those not yet confirmed.
#pragma once

#include <optional>

#include "estimator/time.h"
#include "tunnel/policy/policy.h"
#include "tunnel/wire/messages.h"

namespace fectun {

struct SessionKeys {
  noise::TransportKeys keys;
  uint32_t index = 0;  // ours
  PublicKey remote_key{};
  wire::Greeting remote;
  int64_t sealed_before = 0;  // our datagrams, when the handshake began
  Time created;
  bool follows = false;  // we have the lower public key, and so give way where the two ends differ
};

// A response of ours. A datagram under its keys puts them to use.
struct Response {
  SessionKeys session;
  PublicKey ephemeral{};  // of the initiation
  Endpoint to;
  std::vector<uint8_t> datagram;
  Throttle repeats{100ms};
};

class Keyring {
 public:
  // A receiver index is a number for the peer, above a tag for the session.
  static constexpr int kTagBits = 4;
  // Under one set of keys. Datagram numbers are the nonces, and have 32 bits.
  static constexpr int64_t kMaxDatagrams = int64_t{1} << 30;

  explicit Keyring(uint32_t peer_index) : peer_index_(peer_index) {}

  uint32_t peer_index() const { return peer_index_; }
  // A receiver index that no keys have, and that is not `reserved`.
  uint32_t fresh_index(uint32_t reserved);
  SessionKeys* find(uint32_t index);

  SessionKeys* current() { return get(kCurrent); }
  const SessionKeys* current() const { return slots_[kCurrent] ? &*slots_[kCurrent] : nullptr; }
  // From the peer's response. A datagram under its keys puts it to use.
  SessionKeys* answered() { return get(kAnswered); }
  // Several may wait, since any initiation may be a replay, which must not displace the real one.
  void offer(Response response);
  Response* response_to(const PublicKey& ephemeral);
  Response* response_with(const SessionKeys& session);
  void set_answered(const std::optional<SessionKeys>& session) { slots_[kAnswered] = session; }

  // Notes a fresh, authentic datagram, and returns whether it confirmed a handshake.
  bool on_authentic(const SessionKeys& session, Time now);
  // Drops keys that are out of use, or near the end of their nonces.
  void expire(int64_t sealed, Time now);
  void drop_revoked(const PeerPolicy& policy);
  void clear() {
    drop_if([](const SessionKeys&) { return true; });
  }

 private:
  enum Slot : uint8_t { kCurrent, kPrevious, kAnswered };

  SessionKeys* get(Slot slot) { return slots_[slot] ? &*slots_[slot] : nullptr; }
  template <typename Test>
  void drop_if(Test test) {
    for (std::optional<SessionKeys>& slot : slots_) {
      if (slot && test(*slot)) slot.reset();
    }
    std::erase_if(responses_, [&](const Response& response) { return test(response.session); });
  }

  std::array<std::optional<SessionKeys>, 3> slots_;
  std::vector<Response> responses_;  // oldest first
  uint32_t peer_index_;
  uint32_t last_tag_ = 0;
  Time switched_ = kLongAgo;
  Time previous_used_ = kLongAgo;
};

}  // namespace fectun
