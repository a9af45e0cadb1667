#include "sim/rtp/mirror.h"

namespace fectun::sim {
namespace {

constexpr uint16_t kVxlanPort = 4789;
constexpr uint16_t kLinuxVxlanPort = 8472;
constexpr uint8_t kVxlanHasId = 0x08;
constexpr uint8_t kTzspPadding = 0;
constexpr uint8_t kTzspEnd = 1;
constexpr uint8_t kGre = 47;

enum GreFlag : uint16_t {
  kHasChecksum = 0x8000,
  kHasKey = 0x2000,
  kHasSequence = 0x1000,
  kRoutingAndVersion = 0x4007,
};

enum GreProtocol : uint16_t {
  kGreIpv4 = 0x0800,
  kErspan3 = 0x22eb,
  kGreEthernet = 0x6558,
  kGreIpv6 = 0x86dd,
  kErspan = 0x88be,
};

// Version 1, a packet that was received or is to be sent, Ethernet, and then tags.
std::optional<Mirrored> unwrap_tzsp(Reader in) {
  if (in.u8() != 1 || in.u8() > 1 || in.u16() != 1) return std::nullopt;
  for (uint8_t tag = in.u8(); in.ok() && tag != kTzspEnd; tag = in.u8()) {
    if (tag != kTzspPadding) in.take(in.u8());
  }
  return Mirrored{in.rest()};
}

// RFC 7348. Extensions use its reserved bits, and can then look like RTP, so they need its port.
std::optional<Mirrored> unwrap_vxlan(Reader in, uint16_t port) {
  const uint32_t flags = in.u32();
  const bool is_plain = flags == uint32_t{kVxlanHasId} << 24;
  const bool is_on_its_port = port == kVxlanPort || port == kLinuxVxlanPort;
  const bool is_extended = is_on_its_port && (flags >> 24 & kVxlanHasId) != 0;
  if (!is_plain && !is_extended) return std::nullopt;
  in.take(4);
  return Mirrored{in.rest()};
}

// It leaves `in` at the GRE header. Only the first fragment has one.
bool leads_to_gre(Reader& in) {
  const uint8_t first = in.u8();
  in.take(5);
  if (first >> 4 == 4) {
    const bool is_first_fragment = (in.u16() & 0x1fff) == 0;
    const bool is_gre = (in.u16() & 0xff) == kGre;
    in.take(size_t{4} * std::max(first & 15, 5) - 10);
    return is_first_fragment && is_gre;
  }
  uint8_t next = in.u8();
  in.take(33);
  // Hop-by-hop options, routing, a fragment and destination options.
  while (in.ok() && (next == 0 || next == 43 || next == 44 || next == 60)) {
    const bool is_fragment = next == 44;
    next = in.u8();
    const size_t more = in.u8();
    if (in.u16() >> 3 != 0 && is_fragment) return false;
    in.take(4 + (is_fragment ? 0 : 8 * more));
  }
  return first >> 4 == 6 && next == kGre;
}

std::optional<Mirrored> unwrap_erspan3(Reader in) {
  constexpr int kEthernetFrame = 0;
  constexpr int kIpPacket = 2;
  in.take(10);
  const uint16_t last = in.u16();
  const bool has_subheader = (last & 1) != 0;
  const int frame_type = last >> 10 & 31;
  if (frame_type != kEthernetFrame && frame_type != kIpPacket) return std::nullopt;
  in.take(has_subheader ? 8 : 0);
  return Mirrored{in.rest(), frame_type == kEthernetFrame};
}

}  // namespace

std::optional<Mirrored> unwrap_udp(Bytes payload, uint16_t destination_port) {
  const std::optional<Mirrored> tzsp = unwrap_tzsp(Reader(payload));
  return tzsp ? tzsp : unwrap_vxlan(Reader(payload), destination_port);
}

std::optional<Mirrored> unwrap_gre(Bytes packet) {
  Reader in(packet);
  if (!leads_to_gre(in)) return std::nullopt;
  const uint16_t flags = in.u16();
  const uint16_t protocol = in.u16();
  if (!in.ok()) return Mirrored{};
  if ((flags & kRoutingAndVersion) != 0) return std::nullopt;
  for (const GreFlag field : {kHasChecksum, kHasKey, kHasSequence})
    in.take((flags & field) != 0 ? 4 : 0);
  switch (protocol) {
    case kErspan:
      // Type I has neither a sequence number nor a header of its own.
      in.take((flags & kHasSequence) != 0 ? 8 : 0);
      return Mirrored{in.rest()};
    case kErspan3:
      return unwrap_erspan3(in);
    case kGreEthernet:
    case kGreIpv4:
    case kGreIpv6:
      return Mirrored{in.rest(), protocol == kGreEthernet};
    default:
      return std::nullopt;
  }
}

}  // namespace fectun::sim
