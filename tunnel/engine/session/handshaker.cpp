#include "tunnel/engine/session/handshaker.h"

namespace fectun {
namespace {

// Repeating the same initiation, not a new one, lets a round trip be longer than the interval.
constexpr Duration kAttemptLifetime = 5 * wire::kHandshakeRetry - 100ms;
// After an outage, wait this long to confirm new keys: an ack under the old ones may be about to
// come.
constexpr Duration kOldKeysChance = 10ms;

}  // namespace

Handshaker::Handshaker(const HandshakeContext& context, const PeerPolicy& policy, Keyring& keyring,
                       Paths& paths, const PeerLog& log)
    : context_(context),
      policy_(policy),
      keyring_(keyring),
      paths_(paths),
      log_(log),
      instance_(random_number(context.random)) {}

void Handshaker::attempt(const std::optional<Route>& route, Time now) {
  next_attempt_ = now + wire::kHandshakeRetry;
  if (SessionKeys* answered = keyring_.answered()) {
    confirmation_sent_ = true;
    if (now < answered->created + kAttemptLifetime)
      return paths_.confirm(*answered, answered_route_, now);
    keyring_.set_answered(std::nullopt);
  }
  if (!route) return;
  if (!initiated_ || now >= initiated_->created + kAttemptLifetime) start(now);
  if (initiated_) context_.output.send_datagram(*route, 0, initiated_->datagram);
}

void Handshaker::cancel() {
  // Once a confirmation has left, the peer may be using those keys.
  if (!confirmation_sent_) keyring_.set_answered(std::nullopt);
  initiated_.reset();
}

void Handshaker::start(Time now) {
  // The key that last worked comes first; a peer with two is then tried on each in turn.
  const SessionKeys* current = keyring_.current();
  const std::vector<PublicKey>& keys = policy_.public_keys;
  if (!initiated_ && current != nullptr)
    key_turn_ = std::ranges::find(keys, current->remote_key) - keys.begin();
  const PublicKey key = keys[key_turn_++ % keys.size()];
  const wire::Greeting hello = greeting();
  auto state = noise::Handshake::initiator(wire::kPrologue, identity(), key);
  const auto message =
      state.write_initiation(generate_key_pair(context_.random), wire::encode(hello));
  initiated_.reset();
  if (!message) return;
  initiated_ = {state, hello.index, paths_.sealed(), now,
                wire::HandshakeMac(key).wrap({wire::MessageType::kInitiation, 0}, *message)};
}

void Handshaker::respond(Initiation& initiation, const Route& route, Time now) {
  const wire::Greeting hello = greeting();
  noise::Handshake& state = initiation.state;
  const auto message =
      state.write_response(generate_key_pair(context_.random), wire::encode(hello));
  if (!message) return;
  const std::vector<uint8_t> response =
      wire::HandshakeMac(state.remote_key())
          .wrap({wire::MessageType::kResponse, initiation.greeting.index}, *message);
  // Another version gets no keys, but is answered, so that it can say which end to upgrade.
  if (speaks_our_version(initiation.greeting)) {
    keyring_.offer({{state.split(), hello.index, state.remote_key(), initiation.greeting,
                     paths_.sealed(), now, identity().public_key < state.remote_key()},
                    initiation.ephemeral,
                    route.remote,
                    response});
  }
  context_.output.send_datagram(route, 0, response);
}

void Handshaker::repeat_response(const PublicKey& ephemeral, size_t initiation_size,
                                 const Route& route, Time now) {
  Response* response = keyring_.response_to(ephemeral);
  if (response != nullptr && response->datagram.size() <= initiation_size &&
      response->repeats.allow(now))
    context_.output.send_datagram(route, 0, response->datagram);
}

bool Handshaker::on_response(Bytes noise_message, const Route& route, Time now) {
  noise::Handshake state = initiated_->state;
  const auto payload = state.read_response(noise_message);
  const auto hello = payload ? wire::decode_greeting(*payload) : std::nullopt;
  if (!hello || !policy_.has_key(state.remote_key())) return false;
  if (!speaks_our_version(*hello)) {
    initiated_.reset();
    return true;
  }
  keyring_.set_answered(SessionKeys{state.split(), initiated_->index, state.remote_key(), *hello,
                                    initiated_->sealed_before, now,
                                    identity().public_key < state.remote_key()});
  initiated_.reset();
  answered_route_ = route;
  confirmation_sent_ = false;
  next_attempt_ = keyring_.current() != nullptr ? now + kOldKeysChance : now;
  return true;
}

wire::Greeting Handshaker::greeting() {
  return {.flags = policy_.when_down == WhenDown::kDrop ? wire::Greeting::kAsksDrop : 0,
          .index = keyring_.fresh_index(initiated_ ? initiated_->index : 0),
          .instance = instance_,
          .next_number = static_cast<uint32_t>(paths_.first().number()),
          .responder = {context_.responder_id, keyring_.peer_index()}};
}

bool Handshaker::speaks_our_version(const wire::Greeting& greeting) {
  if (greeting.version == wire::kVersion) return true;
  if (std::exchange(other_version_, greeting.version) != greeting.version) {
    log_.write(Severity::kWarning, describe_other_version(greeting.version));
  }
  return false;
}

}  // namespace fectun
