// A probe travels the direct path with a flow's own headers, to show where that flow leads.
#pragma once

#include <array>
#include <optional>

#include "tunnel/base/bytes.h"

namespace fectun::wire {

// Both numbers have 24 bits.
struct ResponderId {
  uint32_t daemon = 0;  // new with each start, so that no other holder of the key catches it
  uint32_t peer = 0;    // the sender, to that daemon

  bool operator==(const ResponderId&) const = default;
};
void write(Writer& out, ResponderId id);
ResponderId read_responder(Reader& in);

// 48 random bits, but for the lowest, which says that the probe counts in the tally.
using Token = uint64_t;
inline constexpr Token kTallied = 1;
inline constexpr size_t kTokenSize = 6;
inline constexpr Token kTokenMask = (Token{1} << 8 * kTokenSize) - 1;
// Names a token in the tunnel without giving it away, so that only who caught the probe can return
// it.
Token digest_of(Token token);

// Names an application's packet by its first bytes, which are all that the kernel shows.
Token digest_of(Bytes payload);

struct Probe {
  ResponderId responder;
  Token token = 0;
};
inline constexpr size_t kProbeSize = 20;
// What all probes for one daemon start with.
inline constexpr size_t kProbePrefixSize = 11;

// As a STUN Binding Indication, which an RTP application that gets it ignores (RFC 6263).
std::array<uint8_t, kProbeSize> encode(const Probe& probe);
std::optional<Probe> decode_probe(Bytes payload);

}  // namespace fectun::wire
