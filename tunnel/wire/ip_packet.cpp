#include "tunnel/wire/ip_packet.h"

#include <bit>

namespace fectun::wire {
namespace {

constexpr uint8_t kUdp = 17;
constexpr uint8_t kHopByHop = 0;
constexpr uint8_t kRouting = 43;
constexpr uint8_t kFragmentHeader = 44;
constexpr uint8_t kDestinationOptions = 60;
constexpr size_t kUdpHeaderSize = 8;
constexpr uint16_t kMoreFragmentsV4 = 0x2000;
constexpr uint16_t kDontFragment = 0x4000;
constexpr uint16_t kEthernetV4 = 0x0800;
constexpr uint16_t kEthernetV6 = 0x86dd;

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

  void add_pseudo_header(const FlowKey& key, size_t size, uint8_t protocol = kUdp) {
    add(key.source.address.bytes());
    add(key.destination.address.bytes());
    add(std::array<uint8_t, 4>{0, protocol, static_cast<uint8_t>(size >> 8),
                               static_cast<uint8_t>(size)});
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
  Framing framing;
  size_t size = 0;  // as its header says
  bool cut_short = false;
  uint32_t identification = 0;
  size_t offset = 0;
  bool more = false;
};

bool read_v4(Bytes bytes, Envelope& out) {
  Reader in(bytes);
  const size_t header_size = size_t{4} * (in.u8() & 15);
  out.packet.tos = in.u8();
  out.size = in.u16();
  out.identification = in.u16();
  const uint16_t fragment = in.u16();
  out.more = (fragment & kMoreFragmentsV4) != 0;
  out.framing.dont_fragment = (fragment & kDontFragment) != 0;
  out.offset = size_t{8} * (fragment & 0x1fff);
  out.packet.ttl = in.u8();
  const uint8_t protocol = in.u8();
  in.u16();
  out.packet.key.source.address = Address::from_bytes(in.take(4));
  out.packet.key.destination.address = Address::from_bytes(in.take(4));
  const size_t total = std::min(out.size, bytes.size());
  if (!in.ok() || protocol != kUdp || header_size < 20 || total < header_size) return false;
  out.packet.payload = bytes.subspan(header_size, total - header_size);
  return true;
}

bool read_v6(Bytes bytes, Envelope& out) {
  Reader fixed(bytes);
  const uint32_t first_word = fixed.u32();
  out.packet.tos = static_cast<uint8_t>(first_word >> 20);
  out.framing.flow_label = first_word & 0xfffff;
  const size_t size = fixed.u16();
  out.size = size + 40;
  uint8_t next = fixed.u8();
  out.packet.ttl = fixed.u8();
  FlowKey& key = out.packet.key;
  fixed.copy_to(key.source.address.octets);
  fixed.copy_to(key.destination.address.octets);
  Reader in(fixed.take(std::min(size, fixed.rest().size())));
  while (in.ok() && (next == kHopByHop || next == kRouting || next == kDestinationOptions)) {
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

bool read_ip(Bytes bytes, Envelope& out) {
  const int version = bytes.empty() ? 0 : bytes[0] >> 4;
  const bool is_udp = version == 4 ? read_v4(bytes, out) : version == 6 && read_v6(bytes, out);
  out.cut_short = out.size > bytes.size();
  // All fragments but the last are filled to a multiple of 8.
  if (out.more) out.framing.mtu = static_cast<uint16_t>(std::min<size_t>(out.size + 7, 0xffff));
  return is_udp;
}

// One TUN reads from devices with and without Ethernet, and does not say which. A bare packet's
// addresses would have to spell a type, a version and a protocol to be mistaken.
std::optional<Envelope> read_envelope(Bytes frame) {
  Envelope envelope;
  Reader in(frame);
  in.copy_to(envelope.framing.hardware.emplace());
  const uint16_t type = in.u16();
  const int version = in.empty() ? 0 : in.rest()[0] >> 4;
  const bool is_ethernet = type == (version == 4 ? kEthernetV4 : kEthernetV6);
  if (is_ethernet && read_ip(in.rest(), envelope)) return envelope;
  envelope = {};
  return read_ip(frame, envelope) ? std::optional(envelope) : std::nullopt;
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

std::optional<Peeked> peek(Bytes frame) {
  std::optional<Envelope> envelope = read_envelope(frame);
  if (!envelope || envelope->offset != 0) return std::nullopt;
  UdpPacket& udp = envelope->packet;
  Reader in(udp.payload);
  udp.key.source.port = in.u16();
  udp.key.destination.port = in.u16();
  const size_t size = in.u32() >> 16;
  udp.payload = in.rest();
  return in.ok() ? std::optional(Peeked{udp, envelope->framing, size}) : std::nullopt;
}

std::optional<UdpPacket> IpParser::parse(Bytes frame, Time now) {
  std::optional<Envelope> envelope = read_envelope(frame);
  if (!envelope || envelope->cut_short) return std::nullopt;
  UdpPacket& udp = envelope->packet;
  framing_ = envelope->framing;
  if (envelope->more) fragment_mtu_ = framing_.mtu;
  if (envelope->more || envelope->offset != 0) {
    const std::optional<Bytes> whole = fragments_.add(
        {udp.key, envelope->identification, envelope->offset, !envelope->more, udp.payload}, now);
    if (!whole) return std::nullopt;
    udp.payload = *whole;
    framing_.mtu = fragment_mtu_;
  }
  if (strip_udp_header(udp)) return udp;
  ++malformed_;
  return std::nullopt;
}

Bytes IpBuilder::write_head(Writer& out, const UdpPacket& packet, const Framing& framing,
                            size_t offset) const {
  const Address& source = packet.key.source.address;
  const size_t max_size = framing.mtu;
  const bool whole = source.header_size() + packet.payload.size() <= max_size;
  const size_t udp_header = offset == 0 ? kUdpHeaderSize : 0;
  // A fragment's headers take 20 or 48 bytes, and its contents a multiple of 8.
  const size_t room = (max_size - (source.is_v4() ? 20 : 48)) / 8 * 8 - udp_header;
  const Bytes rest = packet.payload.subspan(offset);
  const Bytes body = whole ? rest : rest.first(std::min(room, rest.size()));
  const bool more = body.size() < rest.size();
  const size_t position = offset == 0 ? 0 : offset + kUdpHeaderSize;

  if (framing.hardware) {
    out.bytes(*framing.hardware);
    out.u16(source.is_v4() ? kEthernetV4 : kEthernetV6);
  }
  const size_t start = out.size();
  if (source.is_v4()) {
    out.u8(0x45);
    out.u8(packet.tos);
    out.u16(20 + udp_header + body.size());
    // Not zero, which a raw socket would replace with a new number in each fragment.
    out.u16(identification_ % 0xffff + 1);
    out.u16((whole && framing.dont_fragment ? kDontFragment : 0) | (more ? kMoreFragmentsV4 : 0) |
            position / 8);
    out.u8(packet.ttl);
    out.u8(kUdp);
    out.u16(0);
  } else {
    out.u32(6U << 28 | uint32_t{packet.tos} << 20 | framing.flow_label);
    out.u16((whole ? 0 : 8) + udp_header + body.size());
    out.u8(whole ? kUdp : kFragmentHeader);
    out.u8(packet.ttl);
  }
  out.bytes(source.bytes());
  out.bytes(packet.key.destination.address.bytes());
  if (source.is_v4()) {
    Checksum checksum;
    checksum.add(out.written().subspan(start));
    checksum.store(&out.written()[start + 10]);
  } else if (!whole) {
    out.u16(kUdp << 8);
    out.u16(position | (more ? 1 : 0));
    out.u32(identification_);
  }
  if (offset == 0) write_udp_header(out, packet);
  return body;
}

// It is built as a UDP packet, whose header has the size of ICMP's, and then rewritten.
std::vector<uint8_t> build_error(const IcmpError& error, const FlowKey& flow,
                                 const Framing& framing) {
  constexpr uint8_t kIcmp = 1;
  constexpr uint8_t kIcmpV6 = 58;
  const auto bytes_of = [](const UdpPacket& packet, Framing how) {
    std::vector<uint8_t> bytes;
    how.mtu = IpBuilder::kLargest;
    IpBuilder().build(packet, how, [&](Bytes head, Bytes body) {
      bytes.assign(head.begin(), head.end());
      bytes.insert(bytes.end(), body.begin(), body.end());
    });
    return bytes;
  };
  const std::vector<uint8_t> quoted = bytes_of({flow, 0, 64, {}}, {});
  const FlowKey ends{{error.reporter}, {flow.source.address}};
  std::vector<uint8_t> frame = bytes_of({ends, 0, 64, quoted}, framing);
  const MutableBytes ip = MutableBytes(frame).subspan(framing.hardware ? kEthernetSize : 0);
  const MutableBytes message = ip.last(kUdpHeaderSize + quoted.size());
  Writer out(message);
  out.u8(error.type);
  out.u8(error.code);
  out.number(6, error.mtu);
  Checksum checksum;
  if (error.reporter.is_v4()) {
    ip[9] = kIcmp;
    ip[10] = ip[11] = 0;
    Checksum header;
    header.add(ip.first(20));
    header.store(&ip[10]);
  } else {
    ip[6] = kIcmpV6;
    checksum.add_pseudo_header(ends, message.size(), kIcmpV6);
  }
  checksum.add(message);
  checksum.store(&message[2]);
  return frame;
}

}  // namespace fectun::wire
