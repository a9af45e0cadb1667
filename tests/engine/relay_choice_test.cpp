// What a site leaves on the direct path, though it has a relay.
#include <gtest/gtest.h>

#include "tests/support/relayed.h"
#include "tunnel/wire/protocols.h"

namespace fectun::test {
namespace {

TEST(Relayed, WhatIsNoMeetingStaysAsItWas) {
  Relayed bed;
  std::vector<uint8_t> tailscale = stun_request();
  for (const uint8_t byte : bytes_of_text(std::string_view("\x80\x22\0\x08tailnode", 12)))
    tailscale.push_back(byte);
  const std::vector<std::tuple<uint16_t, Endpoint, std::vector<uint8_t>>> cases{
      {4000, at("203.0.113.1", 10000), kRtp},
      {4000, at("203.0.113.1", 3478), stun_request()},
      {4002, at("192.168.1.5", 3478), stun_request()},
      {4004, at("198.51.100.7", 3478), stun_request()},
      {4006, at("203.0.113.1", 3478), tailscale},
      {4006, at("203.0.113.2", 3478), stun_request()},
      {41641, at("203.0.113.1", 3478), stun_request()},
      {4008, at("203.0.113.1", 3478), {0xc0, 0, 0, 0, 1, 8}}};
  for (const auto& [port, to, payload] : cases)
    EXPECT_EQ(ask(bed, port, to, payload), (Endpoint{bed.site().endpoint.address, port}))
        << to.text();
  EXPECT_TRUE(bed.relay().device.relaying.open.empty());
}

TEST(Relayed, AVpnThatBeganWithStunIsReleasedAtItsFirstPacket) {
  for (const std::string_view start :
       {std::string_view("\1\0\0\0", 4), std::string_view("\x40\0\0\x94\1\0\0\0", 8),
        std::string_view("TS\xf0\x9f\x92\xac")}) {
    Relayed bed;
    EXPECT_TRUE(is_relays(bed, ask(bed, 4000, at("203.0.113.1", 3478), stun_request())));
    std::vector<uint8_t> packet = bytes_of_text(start);
    packet.resize(144 + start.size());
    EXPECT_FALSE(is_relays(bed, ask(bed, 4000, at("203.0.113.2", 6000), packet)));
    EXPECT_FALSE(is_relays(bed, ask(bed, 4000, at("203.0.113.1", 3478), stun_request())));
    EXPECT_EQ(bed.fate_of(at("203.0.113.2", 6000)), "vpn");
  }
}

TEST(Relayed, OpenVpnIsKnownInEachOfItsFormsAndNothingElseIsTakenForIt) {
  const auto is_vpn = [](Bytes payload) { return wire::is_vpn_packet({{}, 0, 64, payload}); };
  // The first byte, the size, and the bytes that are not random: from where, and which.
  for (const auto& [first, size, from, known] :
       std::vector<std::tuple<uint8_t, size_t, size_t, std::vector<uint8_t>>>{
           {0x38, 14, 9, {0, 0, 0, 0, 0}},
           {0x38, 42, 37, {0, 0, 0, 0, 0}},
           {0x38, 54, 9, {0, 0, 0, 1}},
           {0x50, 54 + 0x0101, 9, {15, 0, 0, 1}}}) {
    std::vector<uint8_t> packet(size, 1);
    packet[0] = first;
    EXPECT_FALSE(is_vpn(packet)) << size;
    std::ranges::copy(known, &packet[from]);
    EXPECT_TRUE(is_vpn(packet)) << size;
  }
  for (const char* method : {"PRACK", "PUBLISH"})
    EXPECT_FALSE(is_vpn(bytes_of_text(fmt::format("{} sip:example.org SIP/2.0\r\n", method))));
}

TEST(Relayed, ARunningCallIsNeverMovedToTheRelay) {
  for (const int side : {0, 1}) {
    Relayed bed;
    bed.host(side).kill();
    bed.wait(5s);
    Meeting meeting(bed);
    meeting.talk(2s);
    bed.host(side).start();
    meeting.talk(10s);
    EXPECT_EQ(meeting.sources(), "A");
    EXPECT_EQ(meeting.lost(), 0U);
    EXPECT_EQ(bed.fate_of(meeting.key.destination), side == 0 ? "began_directly" : "relay_down");
  }
}

}  // namespace
}  // namespace fectun::test
