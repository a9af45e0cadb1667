// A SIP provider through a relay: registrations, and the calls that follow them.
#include <gtest/gtest.h>

#include "tests/support/relayed.h"

namespace fectun::test {
namespace {

TEST(Relayed, IncomingCallsRingFromAnyNamedAddressForAnHourAndThroughRestarts) {
  Relayed bed;
  const Endpoint contact = ask(bed, 5060, at("198.18.0.2", 5060), kRegister);
  const std::vector<uint8_t> invite = bytes_of_text("INVITE sip:phone SIP/2.0\r\n\r\n");
  for (const int side : {0, 1}) {
    bed.run_for(25min);
    bed.host(side).kill();
    bed.host(side).start();
    bed.wait(5s);
    std::vector<Endpoint> rung;
    bed.on_phone = [&](const UdpPacket& packet) { rung.push_back(packet.key.source); };
    const Endpoint proxy = at(side == 0 ? "198.18.0.77" : "198.18.0.78", 5062);
    for (const Endpoint& caller : {at("198.18.1.1", 5060), proxy})
      bed.answer({{caller, contact}, 0, 64, invite});
    bed.wait(100ms);
    EXPECT_EQ(rung, std::vector{proxy});
    EXPECT_EQ(ask(bed, 5060, proxy, bytes_of_text("SIP/2.0 180 Ringing")), contact);
  }
}

TEST(Relayed, OneProvidersUdpKeepsToOneAddress) {
  Relayed bed;
  ask(bed, 5060, at("198.18.0.9", 5060), kRegister);
  {
    Meeting call(bed, false);
    call.is_silent = true;
    call.talk(5s);
    EXPECT_EQ(call.sources(), "B");
  }
  bed.relay().kill();
  bed.wait(5s);
  ask(bed, 5060, at("198.18.0.9", 5060), kRegister);
  bed.relay().start();
  bed.wait(5s);
  EXPECT_FALSE(is_relays(bed, ask(bed, 4000, at("198.18.0.2", 4000), kRtp)));
  EXPECT_EQ(bed.fate_of(at("198.18.0.2", 4000)), "registration");
  EXPECT_EQ(
      std::ranges::count(bed.site_status().relayed_flows, true, &RelayedFlowStatus::holds_provider),
      1);
  // As `status` says.
  bed.run_for(Candidate::kMemory + 1s);
  EXPECT_TRUE(is_relays(bed, ask(bed, 5060, at("198.18.0.9", 5060), kRegister)));
}

TEST(Relayed, EachPhonesCallsFollowItsOwnLastRegistration) {
  Relayed bed;
  const Endpoint registrar = at("198.18.0.9", 5060);
  const Endpoint contact = ask(bed, 5060, registrar, kRegister);
  bed.answer({{at("198.18.0.8", 5060), contact}, 0, 64, bytes_of_text("INVITE sip:a SIP/2.0")});
  const Address other = at("192.0.2.77", 0).address;
  bed.on_service = [&](const UdpPacket& packet) {
    bed.answer({packet.key.reversed(), 0, 64, kRtp});
  };
  bed.site().send({{{other, 5060}, registrar}, 0, 64, kRegister});
  bed.wait(1s);
  bed.relay().kill();
  bed.wait(5s);
  ask(bed, 5060, registrar, kRegister);
  bed.relay().start();
  bed.wait(5s);
  EXPECT_FALSE(is_relays(bed, ask(bed, 4000, at("198.18.0.2", 4000), kRtp)));
  bed.site().send({{{other, 4000}, at("198.18.0.2", 4002)}, 0, 64, kRtp});
  bed.wait(2s);
  EXPECT_EQ(bed.fate_of(at("198.18.0.2", 4002)), "relayed");
}

TEST(Relayed, APhoneThatRegisteredDirectlyWhileTheSiteRestartedAnswersThere) {
  Relayed bed;
  const Endpoint registrar = at("198.18.0.9", 5060);
  ask(bed, 5060, registrar, kRegister);
  bed.site().kill();
  const Endpoint contact = ask(bed, 5060, registrar, kRegister);
  bed.site().start();
  bed.wait(10s);
  bed.answer({{registrar, contact}, 0, 64, bytes_of_text("INVITE sip:a SIP/2.0")});
  bed.wait(20ms);
  EXPECT_EQ(ask(bed, 5060, registrar, bytes_of_text("SIP/2.0 180 Ringing")), contact);
  EXPECT_FALSE(is_relays(bed, ask(bed, 4000, at("198.18.0.2", 4000), kRtp)));
}

}  // namespace
}  // namespace fectun::test
