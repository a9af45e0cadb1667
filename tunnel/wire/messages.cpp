#include "tunnel/wire/messages.h"

#include <sodium.h>

namespace fectun::wire {

void write(Writer& out, Preamble preamble) {
  out.u8(type_bits(preamble.type) | preamble.path);
  out.u24(preamble.receiver);
}

Preamble read_preamble(Reader& in) {
  const uint8_t first = in.u8();
  return {static_cast<MessageType>(first >> 4), in.u24(), static_cast<uint8_t>(first & 15)};
}

std::vector<uint8_t> encode(const Greeting& greeting) {
  std::vector<uint8_t> payload(26);
  Writer out(payload);
  out.u8(greeting.version);
  out.u32(greeting.flags);
  out.u24(greeting.index);
  out.u64(greeting.instance);
  out.u32(greeting.next_number);
  write(out, greeting.responder);
  return payload;
}

std::optional<Greeting> decode_greeting(Bytes payload) {
  Reader in(payload);
  Greeting greeting{in.u8(), in.u32(), in.u24()};
  if (greeting.version == kVersion) {
    greeting.instance = in.u64();
    greeting.next_number = in.u32();
    greeting.responder = read_responder(in);
  }
  if (!in.ok()) return std::nullopt;
  return greeting;
}

HandshakeMac::HandshakeMac(const PublicKey& receiver) {
  crypto_generichash(key_.data(), key_.size(), kPrologue.data(), kPrologue.size(), receiver.data(),
                     receiver.size());
}

std::vector<uint8_t> HandshakeMac::wrap(Preamble preamble, Bytes noise_message) const {
  std::vector<uint8_t> datagram(kPreambleSize + noise_message.size() + sizeof(Tag));
  Writer out(datagram);
  write(out, preamble);
  out.bytes(noise_message);
  out.bytes(tag(out.written()));
  return datagram;
}

std::optional<Bytes> HandshakeMac::unwrap(Bytes datagram) const {
  constexpr size_t kShortest = kPreambleSize + sizeof(PublicKey) + noise::kTagSize + sizeof(Tag);
  if (datagram.size() < kShortest) return std::nullopt;
  const Bytes covered = datagram.first(datagram.size() - sizeof(Tag));
  if (crypto_verify_16(tag(covered).data(), datagram.last(sizeof(Tag)).data()) != 0)
    return std::nullopt;
  return covered.subspan(kPreambleSize);
}

HandshakeMac::Tag HandshakeMac::tag(Bytes covered) const {
  Tag out{};
  crypto_generichash(out.data(), out.size(), covered.data(), covered.size(), key_.data(),
                     key_.size());
  return out;
}

}  // namespace fectun::wire
