#include "tunnel/wire/probe.h"

#include <sodium.h>

namespace fectun::wire {
namespace {

// The message type, a length of zero, and the magic cookie (RFC 8489).
constexpr uint64_t kBindingIndication = 0x0011'0000'2112'a442;

}  // namespace

void write(Writer& out, ResponderId id) {
  out.u24(id.daemon);
  out.u24(id.peer);
}

ResponderId read_responder(Reader& in) {
  return {in.u24(), in.u24()};
}

Token digest_of(Token token) {
  std::array<uint8_t, kTokenSize> bytes;
  Writer out(bytes);
  out.number(kTokenSize, token);
  return (digest_of(bytes) & ~kTallied) | (token & kTallied);
}

Token digest_of(Bytes payload) {
  constexpr size_t kDigestedSize = 56;
  std::array<uint8_t, 16> hash;
  crypto_generichash(hash.data(), hash.size(), payload.data(),
                     std::min(payload.size(), kDigestedSize), nullptr, 0);
  return Reader(hash).number(kTokenSize);
}

std::array<uint8_t, kProbeSize> encode(const Probe& probe) {
  std::array<uint8_t, kProbeSize> bytes{};
  Writer out(bytes);
  out.u64(kBindingIndication);
  write(out, probe.responder);
  out.number(kTokenSize, probe.token);
  return bytes;
}

std::optional<Probe> decode_probe(Bytes payload) {
  Reader in(payload);
  if (payload.size() != kProbeSize || in.u64() != kBindingIndication) return std::nullopt;
  return Probe{read_responder(in), in.number(kTokenSize)};
}

}  // namespace fectun::wire
