#include "tests/support/rogue_peer.h"

namespace fectun::test {

RoguePeer::RoguePeer(const std::function<void(Policy&)>& adjust) {
  Policy policy;
  PeerPolicy& peer = policy.peers.emplace_back();
  peer.name = "rogue";
  peer.public_keys = {own_.public_key};
  peer.networks = {{*Address::parse("192.0.2.0"), 24}};
  policy.rules.emplace_back().ports = {{10000, 19999}};
  if (adjust) adjust(policy);
  engine_ = std::make_unique<Engine>(static_cast<Output&>(*this), device, device.relaying,
                                     seeded_random(8), policy, victim_, now_);

  device.on_deliver = [this](const UdpPacket& packet) { delivered.push_back(packet.key); };

  send_raw(make_initiation(wire::encode({.index = 1, .instance = 1})));
  confirm(datagrams.at(0));
}

void RoguePeer::confirm(Bytes datagram) {
  const Bytes response = *wire::HandshakeMac(own_.public_key).unwrap(datagram);
  const wire::Greeting answer = *wire::decode_greeting(*handshake_->read_response(response));
  index_ = answer.index;
  responder_ = answer.responder;
  keys_ = handshake_->split();
  send(wire::PingFrame{});
}

std::vector<uint8_t> RoguePeer::wrap_initiation(Bytes noise_message) const {
  return wire::HandshakeMac(victim_.public_key)
      .wrap({wire::MessageType::kInitiation, 0}, noise_message);
}

std::vector<uint8_t> RoguePeer::make_initiation(Bytes payload) {
  handshake_ = noise::Handshake::initiator(wire::kPrologue, own_, victim_.public_key);
  return wrap_initiation(*handshake_->write_initiation(generate_key_pair(random_), payload));
}

void RoguePeer::send_raw(Bytes datagram) {
  bytes_from[route.remote] += datagram.size() + route.remote.address.header_size();
  engine_->handle_datagram(datagram, route, 0, now_);
  deadline_ = engine_->poll(now_);
}

void RoguePeer::send_frames(Bytes frames) {
  std::vector<uint8_t> datagram(frames.size() + wire::kTransportOverhead);
  Writer out(datagram);
  wire::write(out, wire::Preamble{wire::MessageType::kTransport, index_, path});
  out.u32(number_);
  const Bytes header = out.written();
  out.u16(wire::to_stamp(now_));
  out.bytes(frames);
  noise::seal(keys_.send, wire::nonce_of(path, number_++), header,
              MutableBytes(datagram).subspan(header.size()));
  send_raw(datagram);
}

std::vector<uint8_t> RoguePeer::frames_of(Bytes datagram) const {
  Reader in(datagram);
  const uint8_t its_path = wire::read_preamble(in).path;
  const uint64_t nonce = wire::nonce_of(its_path, in.u32());
  std::array<uint8_t, wire::kMaxDatagramSize> buffer;
  const std::optional<Bytes> plaintext = noise::open(
      keys_.receive, nonce, datagram.first(wire::kTransportHeaderSize), in.rest(), buffer);
  if (!plaintext) return {};
  return {plaintext->begin() + wire::kStampSize, plaintext->end()};
}

void RoguePeer::reload(Policy policy) {
  engine_->adopt(std::make_shared<Roster>(std::move(policy), victim_, engine_->roster().get()),
                 now_);
}

void RoguePeer::probe(const FlowKey& key, wire::Token token) {
  const auto payload = wire::encode(wire::Probe{responder_, token});
  engine_->handle_probe({key, 0, 60, payload}, {sim::Device::kIndex}, now_);
  deadline_ = engine_->poll(now_);
}

wire::OpenFrame RoguePeer::proven(wire::OpenFrame open) {
  const wire::Token token = wire::Token{++proofs_} * 2;
  probe(key_of(open), token);
  open.name = proofs_;
  send(wire::TunnelProbeFrame{proofs_, wire::digest_of(token), open.marks});
  return open;
}

void RoguePeer::accept(const FlowKey& key) {
  wire::Token token = 0;
  const auto usual = std::exchange(device.on_transmit, [&](const UdpPacket& probe, uint32_t) {
    token = wire::decode_probe(probe.payload).value().token;
  });
  engine_->handle_sighting({{key, 0, 64, kRtcp}, {sim::Device::kIndex}}, now_);
  device.on_transmit = usual;
  send(wire::AnswerFrame{token});
}

void RoguePeer::wait(Duration duration) {
  const Time end = now_ + duration;
  deadline_ = engine_->poll(now_);
  while (deadline_ <= end) {
    // A deadline that is not ahead would make the daemon spin.
    if (deadline_ <= now_) std::abort();
    now_ = deadline_;
    deadline_ = engine_->poll(now_);
  }
  now_ = end;
}

wire::OpenFrame RoguePeer::open(wire::FlowId flow, const char* source, uint16_t port,
                                const char* destination) {
  const FlowKey key{{*Address::parse(source), port}, {*Address::parse(destination), port}};
  return {flow, flow, 0, wire::ClaimedHeaders{key, key}, {0, 64}, wire::Terms::of({})};
}

void RoguePeer::send_datagram(const Route& to, uint8_t /*tos*/, Bytes datagram) {
  bytes_to[to.remote] += datagram.size() + to.remote.address.header_size();
  datagrams.emplace_back(datagram.begin(), datagram.end());
}

}  // namespace fectun::test
