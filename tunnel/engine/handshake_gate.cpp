#include "tunnel/engine/handshake_gate.h"

#include <fmt/format.h>

namespace fectun {
namespace {

PublicKey ephemeral_of(Bytes message) {
  PublicKey ephemeral;
  Reader(message).copy_to(ephemeral);
  return ephemeral;
}

}  // namespace

bool HandshakeGate::on_initiation(Bytes datagram, const Route& route, Time now) {
  const std::optional<Bytes> message = mac_.unwrap(datagram);
  if (!message) {
    note_key_mismatch(route, std::nullopt, now);
    return false;
  }
  if (repeat_response(*message, datagram.size(), route, now)) return true;
  if (!may_compute(watchlist_.is_watched(route.remote.address), now)) return false;
  waiting_.push_back({{message->begin(), message->end()}, datagram.size(), 0, route});
  return true;
}

// Returns whether the initiation has been answered before.
bool HandshakeGate::repeat_response(Bytes message, size_t size, const Route& route, Time now) {
  const PublicKey ephemeral = ephemeral_of(message);
  const PublicKey* sender = gatekeeper_.recall(ephemeral);
  if (sender == nullptr) return false;
  if (const std::optional<uint32_t> id = context_.roster->with_key(*sender))
    peers_.touch(*id, now).handshaker().repeat_response(ephemeral, size, route, now);
  return true;
}

bool HandshakeGate::on_response(uint32_t index, Bytes datagram, const Route& route, Time now) {
  if (awaiting_response(index, now) == nullptr) return false;
  const std::optional<Bytes> message = mac_.unwrap(datagram);
  if (!message || !may_compute(true, now)) return false;
  waiting_.push_back({{message->begin(), message->end()}, datagram.size(), index, route});
  return true;
}

Peer* HandshakeGate::awaiting_response(uint32_t index, Time now) {
  const std::optional<uint32_t> id = peers_.with_index(index >> Keyring::kTagBits);
  Peer* peer = id ? &peers_.touch(*id, now) : nullptr;
  return peer != nullptr && peer->handshaker().awaits_response(index) ? peer : nullptr;
}

bool HandshakeGate::compute_next(Time now) {
  const Waiting next = std::move(waiting_.front());
  waiting_.pop_front();
  if (next.index == 0)
    return repeat_response(next.message, next.size, next.route, now) ||
           answer_initiation(next, now);
  Peer* peer = awaiting_response(next.index, now);
  return peer != nullptr && peer->handshaker().on_response(next.message, next.route, now);
}

bool HandshakeGate::answer_initiation(const Waiting& waiting, Time now) {
  auto state = noise::Handshake::responder(wire::kPrologue, identity());
  const auto payload = state.read_initiation(waiting.message);
  const auto greeting = payload ? wire::decode_greeting(*payload) : std::nullopt;
  if (!greeting) return false;
  const std::optional<uint32_t> id = context_.roster->with_key(state.remote_key());
  if (!id) {
    note_key_mismatch(waiting.route, state.remote_key(), now);
    return false;
  }
  Peer& peer = peers_.touch(*id, now);
  if (peer.session().is_leaving()) return true;
  Initiation initiation{state, *greeting, ephemeral_of(waiting.message)};
  gatekeeper_.remember(initiation.ephemeral, state.remote_key());
  peer.handshaker().respond(initiation, waiting.route, now);
  return true;
}

bool HandshakeGate::may_compute(bool from_known_address, Time now) {
  if (gatekeeper_.may_compute(from_known_address, now)) return true;
  ++throttled_;
  if (stranger_warnings_.allow(now)) {
    context_.output.log(Severity::kWarning,
                        "more handshakes are arriving than the limit allows; some are ignored");
  }
  return false;
}

void HandshakeGate::note_key_mismatch(const Route& route, const std::optional<PublicKey>& key,
                                      Time now) {
  key_mismatch_ = {route.remote, key, now};
  if (!stranger_warnings_.allow(now)) return;
  context_.output.log(
      Severity::kWarning,
      key ? fmt::format("ignored a handshake from {}: no peer has its key {}", route.remote.text(),
                        encode_key(*key))
          : fmt::format("ignored a handshake from {}: it is meant for another key than ours",
                        route.remote.text()));
}

}  // namespace fectun
