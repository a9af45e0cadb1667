#include "tunnel/wire/ip_packet.h"

#include <bit>

namespace fectun::wire {
namespace {

constexpr uint8_t kUdp = 17;
constexpr uint8_t kHopByHop = 0;
constexpr uint8_t kFragmentHeader = 44;
constexpr uint8_t kDestinationOptions = 60;
constexpr size_t kUdpHeaderSize = 8;
constexpr uint16_t kMoreFragmentsV4 = 0x2000;

// RFC 1071. The sum does not depend on byte order, so it is taken in the machine's own.
class Checksum {
 public:
  // Only the last range may have an odd length.
  void add(Bytes bytes) {
    const size_t whole = bytes.size() / 4 * 4;
    uint32_t word = 0;
    for (size_t i = 0; i < whole; i += 4) {
      std::memcpy(&word, &bytes[i], 4);
      sum_ += word;
    }
    std::array<uint8_t, 4> rest{};
    std::ranges::copy(bytes.subspan(whole), rest.begin());
    sum_ += std::bit_cast<uint32_t>(rest);
  }

  void add_pseudo_header(const FlowKey& key, size_t udp_size) {
    add(key.source.address.bytes());
    add(key.destination.address.bytes());
    add(std::array<uint8_t, 4>{0, kUdp, static_cast<uint8_t>(udp_size >> 8),
                               static_cast<uint8_t>(udp_size)});
  }

  uint16_t folded() const {
    uint64_t sum = sum_;
    while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
    return static_cast<uint16_t>(sum);
  }

  // Never as zero, which to UDP means "no checksum".
  void store(uint8_t* field) const {
    const uint16_t value = folded() == 0xffff ? 0xffff : static_cast<uint16_t>(~folded());
    std::memcpy(field, &value, 2);
  }

 private:
  uint64_t sum_ = 0;
};

// An IP packet whose payload is all or part of a UDP datagram.
struct Envelope {
  UdpPacket packet;
  uint32_t identification = 0;
  size_t offset = 0;
  bool more = false;
};

bool read_v4(Bytes bytes, Envelope& out) {
  Reader in(bytes);
  const size_t header_size = size_t{4} * (in.u8() & 15);
  out.packet.tos = in.u8();
  const size_t total = in.u16();
  out.identification = in.u16();
  const uint16_t fragment = in.u16();
  out.more = (fragment & kMoreFragmentsV4) != 0;
  out.offset = size_t{8} * (fragment & 0x1fff);
  out.packet.ttl = in.u8();
  const uint8_t protocol = in.u8();
  in.u16();
  out.packet.key.source.address = Address::from_bytes(in.take(4));
  out.packet.key.destination.address = Address::from_bytes(in.take(4));
  if (!in.ok() || protocol != kUdp || header_size < 20 || total < header_size ||
      total > bytes.size())
    return false;
  out.packet.payload = bytes.subspan(header_size, total - header_size);
  return true;
}

bool read_v6(Bytes bytes, Envelope& out) {
  Reader fixed(bytes);
  out.packet.tos = static_cast<uint8_t>(fixed.u32() >> 20);
  const size_t size = fixed.u16();
  uint8_t next = fixed.u8();
  out.packet.ttl = fixed.u8();
  FlowKey& key = out.packet.key;
  fixed.copy_to(key.source.address.octets);
  fixed.copy_to(key.destination.address.octets);
  Reader in(fixed.take(size));
  while (in.ok() && (next == kHopByHop || next == kDestinationOptions)) {
    next = in.u8();
    in.take(size_t{8} * in.u8() + 6);
  }
  if (next == kFragmentHeader) {
    next = static_cast<uint8_t>(in.u16() >> 8);
    const uint16_t fragment = in.u16();
    out.offset = fragment & ~7U;
    out.more = (fragment & 1) != 0;
    out.identification = in.u32();
  }
  out.packet.payload = in.rest();
  return fixed.ok() && in.ok() && next == kUdp && !key.source.address.is_v4() &&
         !key.destination.address.is_v4();
}

// The far end writes a new checksum, so a damaged packet has to be caught here.
bool strip_udp_header(UdpPacket& packet) {
  const Bytes datagram = packet.payload;
  Reader in(datagram);
  packet.key.source.port = in.u16();
  packet.key.destination.port = in.u16();
  const size_t size = in.u16();
  const bool checked = in.u16() != 0;
  if (!in.ok() || size < kUdpHeaderSize || size > datagram.size()) return false;
  packet.payload = in.take(size - kUdpHeaderSize);
  Checksum checksum;
  checksum.add_pseudo_header(packet.key, size);
  checksum.add(datagram.first(size));
  return (!checked || checksum.folded() == 0xffff) &&
         packet.payload.size() <= max_payload(packet.key.source.address);
}

void write_udp_header(Writer& out, const UdpPacket& packet) {
  const size_t size = kUdpHeaderSize + packet.payload.size();
  out.u16(packet.key.source.port);
  out.u16(packet.key.destination.port);
  out.u16(size);
  out.u16(0);
  const MutableBytes header = out.written().last(kUdpHeaderSize);
  Checksum checksum;
  checksum.add_pseudo_header(packet.key, size);
  checksum.add(header);
  checksum.add(packet.payload);
  checksum.store(&header[6]);
}

}  // namespace

std::optional<UdpPacket> IpParser::parse(Bytes packet, Time now) {
  Envelope envelope;
  const int version = packet.empty() ? 0 : packet[0] >> 4;
  const bool is_udp =
      version == 4 ? read_v4(packet, envelope) : version == 6 && read_v6(packet, envelope);
  if (!is_udp) return std::nullopt;
  UdpPacket& udp = envelope.packet;
  if (envelope.more || envelope.offset != 0) {
    const std::optional<Bytes> whole = fragments_.add(
        {udp.key, envelope.identification, envelope.offset, !envelope.more, udp.payload}, now);
    if (!whole) return std::nullopt;
    udp.payload = *whole;
  }
  if (strip_udp_header(udp)) return udp;
  ++malformed_;
  return std::nullopt;
}

Bytes IpBuilder::write_head(Writer& out, const UdpPacket& packet, size_t max_size,
                            size_t offset) const {
  const Address& source = packet.key.source.address;
  const bool whole = source.header_size() + packet.payload.size() <= max_size;
  const size_t udp_header = offset == 0 ? kUdpHeaderSize : 0;
  // A fragment's headers take 20 or 48 bytes, and its contents a multiple of 8.
  const size_t room = (max_size - (source.is_v4() ? 20 : 48)) / 8 * 8 - udp_header;
  const Bytes rest = packet.payload.subspan(offset);
  const Bytes body = whole ? rest : rest.first(std::min(room, rest.size()));
  const bool more = body.size() < rest.size();
  const size_t position = offset == 0 ? 0 : offset + kUdpHeaderSize;

  if (source.is_v4()) {
    out.u8(0x45);
    out.u8(packet.tos);
    out.u16(20 + udp_header + body.size());
    // Not zero, which a raw socket would replace with a new number in each fragment.
    out.u16(identification_ % 0xffff + 1);
    out.u16((more ? kMoreFragmentsV4 : 0) | position / 8);
    out.u8(packet.ttl);
    out.u8(kUdp);
    out.u16(0);
  } else {
    out.u32(6U << 28 | uint32_t{packet.tos} << 20);
    out.u16((whole ? 0 : 8) + udp_header + body.size());
    out.u8(whole ? kUdp : kFragmentHeader);
    out.u8(packet.ttl);
  }
  out.bytes(source.bytes());
  out.bytes(packet.key.destination.address.bytes());
  if (source.is_v4()) {
    Checksum checksum;
    checksum.add(out.written());
    checksum.store(&out.written()[10]);
  } else if (!whole) {
    out.u16(kUdp << 8);
    out.u16(position | (more ? 1 : 0));
    out.u32(identification_);
  }
  if (offset == 0) write_udp_header(out, packet);
  return body;
}

}  // namespace fectun::wire
