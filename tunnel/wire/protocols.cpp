#include "tunnel/wire/protocols.h"

#include <algorithm>
#include <string_view>

namespace fectun::wire {
namespace {

constexpr size_t kStunHeaderSize = 20;
constexpr uint16_t kSipPort = 5060;
// OpenVPN, IPsec twice, ZeroTier, Syncthing, Tailscale and WireGuard.
constexpr auto kVpnPorts = std::to_array<uint16_t>({1194, 500, 4500, 9993, 22000, 41641, 51820});

std::string_view text_of(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

bool is_meeting_port(uint16_t port) {
  return std::ranges::any_of(kMeetingPorts, [=](PortRange range) { return range.contains(port); });
}

std::string_view stun_software(Bytes payload) {
  constexpr uint16_t kSoftware = 0x8022;
  Reader in(payload);
  for (in.take(kStunHeaderSize); !in.empty();) {
    const uint16_t type = in.u16();
    const size_t size = in.u16();
    if (type == kSoftware) return text_of(in.rest()).substr(0, size);
    in.take((size + 3) / 4 * 4);
  }
  return {};
}

bool is_wireguard(Bytes payload) {
  const uint32_t type = Reader(payload).u32();
  return (type == 1 << 24 && payload.size() == 148) || (type == 2 << 24 && payload.size() == 92) ||
         (type == 4 << 24 && payload.size() >= 32);
}

// A client's first packet. It is strict, since any packet of a meeting may begin with that byte.
bool opens_openvpn(Bytes payload) {
  constexpr uint8_t kHardReset = 7 << 3;
  constexpr uint8_t kHardResetWithKey = 10 << 3;
  constexpr size_t kSealedSize = 54;
  // With tls-crypt, a small packet number follows the session's id; else it ends with no acks and
  // a packet number of 0.
  const bool is_sealed = Reader(payload.subspan(10)).u16() == 0;
  if (payload[0] == kHardResetWithKey)
    return is_sealed && payload.size() == kSealedSize + Reader(payload.last(2)).u16();
  return payload[0] == kHardReset && ((is_sealed && payload.size() == kSealedSize) ||
                                      std::ranges::count(payload.last(5), 0) == 5);
}

}  // namespace

bool is_stun(Bytes payload) {
  return payload.size() >= kStunHeaderSize && payload[0] < 0x40 &&
         Reader(payload.subspan(4)).u32() == kStunCookie;
}

bool is_stun_request(Bytes payload) {
  constexpr uint16_t kClassBits = 0x0110;
  return is_stun(payload) && (Reader(payload).u16() & kClassBits) == 0;
}

bool is_rtp(Bytes payload) {
  return !payload.empty() && payload[0] >> 6 == 2;
}

bool is_rtcp(Bytes payload) {
  return (Reader(payload).u16() & kRtcpMask) == kRtcpStart;
}

std::optional<uint32_t> rtp_stream(Bytes payload) {
  if (payload.size() < 12 || !is_rtp(payload)) return std::nullopt;
  return Reader(payload.subspan(8)).u32();
}

bool is_sip_request(Bytes payload) {
  const std::string_view text = text_of(payload).substr(0, 16);
  const size_t end = text.find_first_not_of("ABCDEFGHIJKLMNOPQRSTUVWXYZ");
  return end >= 3 && end < text.size() &&
         (text.substr(end).starts_with(" sip") || text.substr(end).starts_with(" tel:"));
}

bool is_sip_register(Bytes payload) {
  return text_of(payload).starts_with("REGISTER sip");
}

bool is_sip(const UdpPacket& packet) {
  return is_sip_request(packet.payload) || text_of(packet.payload).starts_with("SIP/2.0 ") ||
         packet.key.destination.port == kSipPort;
}

bool is_quic_opening(Bytes payload) {
  constexpr uint32_t kSecondVersion = 0x6b3343cf;
  Reader in(payload);
  const bool has_long_header = in.u8() >= 0xc0;
  const uint32_t version = in.u32();
  return has_long_header && (version == 1 || version == kSecondVersion);
}

bool opens_meeting(const UdpPacket& packet) {
  const uint32_t start = Reader(packet.payload).u32();
  return is_meeting_port(packet.key.destination.port) || start == kDiscordOpening ||
         (is_stun(packet.payload) && std::ranges::count(kOpeningStunTypes, start >> 16) > 0);
}

bool is_vpn_socket(const UdpPacket& packet, uint16_t inside_port) {
  if (std::ranges::count(kVpnPorts, inside_port) > 0 ||
      std::ranges::count(kVpnPorts, packet.key.destination.port) > 0)
    return true;
  const std::string_view software = is_stun(packet.payload) ? stun_software(packet.payload) : "";
  return software.starts_with("tailnode") || software.starts_with("syncthing");
}

bool is_vpn_packet(const UdpPacket& packet) {
  Bytes payload = packet.payload;
  // Zoom numbers its own messages from 1, as WireGuard does.
  if (payload.size() < 14 || is_rtp(payload) ||
      kMeetingPorts[1].contains(packet.key.destination.port))
    return false;
  // Tailscale's, by which its peers find each other.
  if (text_of(payload).starts_with("TS\xf0\x9f\x92\xac") || opens_openvpn(payload)) return true;
  const bool is_in_turn_channel = payload[0] >> 4 == 4;
  return is_wireguard(is_in_turn_channel ? payload.subspan(4) : payload);
}

}  // namespace fectun::wire
