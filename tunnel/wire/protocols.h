// Knows other programs' protocols by their ports and first bytes. Only their first 60 bytes are
// needed, but where it says otherwise.
#pragma once

#include <array>

#include "tunnel/policy/policy.h"

namespace fectun::wire {

// Zoom's and Teams' first packets need not be STUN's.
inline constexpr auto kMeetingPorts = std::to_array<PortRange>({{3478, 3481}, {8801, 8810}});
inline constexpr uint32_t kStunCookie = 0x2112a442;
// Binding, and TURN's Allocate.
inline constexpr auto kOpeningStunTypes = std::to_array<uint16_t>({1, 3});
// Its request to learn its own address.
inline constexpr uint32_t kDiscordOpening = 0x0001'0046;
// RTCP's first two bytes, under the mask: version 2, and a type from 200 to 207.
inline constexpr uint16_t kRtcpMask = 0xc0f8;
inline constexpr uint16_t kRtcpStart = 0x80c8;

bool is_stun(Bytes payload);
bool is_stun_request(Bytes payload);
bool is_rtp(Bytes payload);  // or RTCP
bool is_rtcp(Bytes payload);
// Its SSRC, if it begins as RTP does.
std::optional<uint32_t> rtp_stream(Bytes payload);
bool is_sip(const UdpPacket& packet);
bool is_sip_request(Bytes payload);
bool is_sip_register(Bytes payload);
bool is_quic_opening(Bytes payload);
// As a socket's first packet.
bool opens_meeting(const UdpPacket& packet);
// A program that is known for a VPN, or for copying files, before it has sent any such packet.
bool is_vpn_socket(const UdpPacket& packet, uint16_t inside_port);
// It needs the whole packet.
bool is_vpn_packet(const UdpPacket& packet);

}  // namespace fectun::wire
