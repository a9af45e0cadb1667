// A site's calls through its relay: how they keep their address, and when they fall back.
#include "tests/support/relayed.h"

#include <gtest/gtest.h>

#include "sim/channel.h"

namespace fectun::test {
namespace {

void cut_off_relay(Relayed& bed) {
  bed.filter = [](const sim::Transit& transit) { return transit.bypassed; };
}

TEST(Relayed, AMeetingIsProtectedFromItsFirstPacketBothWays) {
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    Relayed bed({}, seed);
    sim::Dice dice(seed);
    bed.filter = [&](sim::Transit&) { return !dice.chance(0.05); };
    Meeting meeting(bed, seed % 2 == 0);
    meeting.talk(6s);
    EXPECT_EQ(meeting.sources(), "B") << seed;
    EXPECT_LE(meeting.lost(), 2U) << seed;
    EXPECT_EQ(meeting.doubled, 0U);
    EXPECT_TRUE(is_relays(bed, *bed.site_status().relayed_flows.at(0).outer));
  }
}

TEST(Relayed, OneSocketHasOneAddressWithItsOwnParity) {
  Relayed bed;
  for (const uint16_t port : {4000, 4001}) {
    const Endpoint told = ask(bed, port, at("203.0.113.1", 19302), stun_request());
    EXPECT_TRUE(is_relays(bed, told));
    EXPECT_EQ(told.port % 2, port % 2);
    bed.wait(2s);
    EXPECT_EQ(ask(bed, port, at("203.0.113.2", 10000), kRtp), told);
  }
}

TEST(Relayed, AFarEndThatAdmitsOnlyTheSiteCostsOneCallAMoment) {
  Relayed bed;
  for (const uint16_t port : {10000, 10002}) {
    Meeting call(bed, false, port);
    call.key.destination.address.octets[15] += port % 4;
    call.admits = [&](const Endpoint& source) { return !is_relays(bed, source); };
    call.talk(3s);
    EXPECT_EQ(call.sources(), "A");
    EXPECT_LE(call.lost(), port == 10000 ? 25U : 0U);
    EXPECT_EQ(bed.fate_of(call.key.destination), "only_direct");
  }
  bed.site().reload();
  EXPECT_TRUE(is_relays(bed, ask(bed, 4000, at("198.18.0.2", 4000), kRtp)));
}

TEST(Relayed, ALoneRequestThatTheRelayBringsNoAnswerToIsSentDirectlyInTime) {
  for (const auto& request : {stun_request(), kRegister}) {
    Relayed bed;
    Time heard = kNever;
    bed.on_service = [&](const UdpPacket& packet) {
      heard = is_relays(bed, packet.key.source) ? heard : bed.now();
    };
    const Time start = bed.now();
    bed.site().send(
        {{{bed.site().endpoint.address, 5060}, at("198.18.0.2", 5060)}, 0, 64, request});
    bed.wait(2s);
    EXPECT_LT(heard - start, 700ms);
  }
}

TEST(Relayed, AFarEndThatAnswersTheSignalledAddressLosesNothing) {
  Relayed bed;
  Meeting call(bed, false);
  call.answers_to = call.key.source;
  call.talk(3s);
  EXPECT_EQ(call.sources(), "BA");
  EXPECT_EQ(call.lost() + call.doubled, 0U);
}

TEST(Relayed, ARefusalCostsNothing) {
  const std::vector<std::function<void(Relayed&)>> refusals{
      [](Relayed& bed) { bed.relay().policy.relay.reset(); },
      [](Relayed& bed) { bed.relay().policy.relay->peers = {"another"}; },
      [](Relayed& bed) { bed.relay().device.relaying.sources.clear(); },
      [](Relayed& bed) { bed.relay().policy.relay->max_sockets = 0; }};
  for (const auto& refusal : refusals) {
    Relayed bed(refusal);
    Meeting call(bed, false);
    call.talk(2s);
    EXPECT_EQ(call.sources(), "A");
    EXPECT_EQ(call.lost() + call.doubled, 0U);
    EXPECT_TRUE(bed.relay().device.relaying.open.empty());
  }
}

TEST(Relayed, WhenTheRelayDiesPacketsGoDirectlyWithinFourTenthsOfASecond) {
  for (int variant = 0; variant < 12; ++variant) {
    Relayed bed([&](Relayed& hosts) {
      for (int link = 0; variant >= 6 && link < 2; ++link)
        hosts.add_link(0, link == 1, one_way(20ms));
    });
    bed.answers_pings = variant % 2 == 0;
    bed.relay().refuses_when_dead = variant % 3 == 0;
    Meeting call(bed, false);
    call.talk(3s + 20ms * variant);
    bed.relay().kill();
    call.talk(3s);
    EXPECT_EQ(call.sources(), "BA") << variant;
    EXPECT_LE(call.lost(), 20U) << variant;
    bed.relay().start();
    call.talk(5s);
    EXPECT_EQ(call.sources(), "BA") << variant;
    EXPECT_EQ(bed.fate_of(call.key.destination), "answered_directly");
  }
}

TEST(Relayed, ARelayThatHasDiedUnnoticedCostsANewCallLittle) {
  Relayed bed;
  cut_off_relay(bed);
  Meeting call(bed, false);
  call.talk(3s);
  EXPECT_EQ(call.sources(), "A");
  EXPECT_LE(call.lost(), 20U);
  bed.filter = {};
  bed.wait(3s);
  EXPECT_TRUE(is_relays(bed, ask(bed, 4000, call.key.destination, kRtp)));
}

TEST(Relayed, ACallKeepsItsAddressThroughAnOutageOfItsOnlyLink) {
  for (Duration outage = 210ms; outage < 15s; outage = outage * 13 / 10) {
    Relayed bed;
    Meeting call(bed, false);
    call.talk(2s);
    const Time end = bed.now() + outage;
    bed.filter = [&](sim::Transit&) { return bed.now() >= end; };
    call.talk(outage + 3s);
    EXPECT_EQ(call.sources(), "B") << outage.count();
    EXPECT_EQ(call.lost(end + 40ms) + call.doubled, 0U) << outage.count();
  }
}

TEST(Relayed, LostPingsDoNotMakeAnOutageLookLikeTheRelaysDeath) {
  for (const Duration before : {3s, 25s, 45s, 65s}) {
    Relayed bed;
    Meeting call(bed, false);
    size_t pings = 0;
    bed.filter = [&](sim::Transit& transit) {
      return !transit.bypassed || transit.from != 0 || ++pings % 6 == 0;
    };
    call.talk(before);
    const Time end = bed.now() + 3s;
    bed.filter = [&](sim::Transit&) { return bed.now() >= end; };
    call.talk(5s);
    EXPECT_EQ(call.sources(), "B") << before.count();
  }
}

TEST(Relayed, ACallKeepsItsAddressThroughRestartsAndMinutesOfSilence) {
  Relayed bed;
  Meeting call(bed, false);
  call.admits = [&](const Endpoint& source) { return is_relays(bed, source); };
  for (const int side : {0, 1, 0, 1}) {
    call.talk(2s);
    // It may die before it has saved anything.
    if (side == 1) bed.relay().device.relaying.memory = {};
    bed.host(side).kill();
    call.talk(1s);
    bed.host(side).start();
    call.talk(2s);
    EXPECT_EQ(call.lost(bed.now() - 1s), 0U);
    bed.run_for(10min);
  }
  EXPECT_EQ(call.sources(), "B");
}

TEST(Relayed, ACallThatWasAnsweredDirectlyWhileTheSiteRestartedStaysThere) {
  Relayed bed;
  Meeting call(bed, false);
  call.talk(2s);
  bed.site().kill();
  call.talk(1s);
  bed.site().start();
  call.talk(3s);
  EXPECT_EQ(call.sources(), "BA");
}

TEST(Relayed, ACallFollowsItsHostToAnotherLinkAndAMeetingStartsOnADeadOne) {
  Relayed bed([](Relayed& hosts) {
    for (const bool metered : {false, true}) hosts.add_link(0, metered, one_way(20ms));
  });
  bed.filter = [](const sim::Transit& transit) { return transit.links[0] != 0; };
  bed.wait(10s);
  Meeting meeting(bed);
  meeting.talk(2s);
  bed.site().uplinks[0].device = 0;
  bed.site().default_route = 1;
  bed.site().announce_links();
  meeting.key.source.address = bed.site().uplinks[1].endpoint.address;
  const Time moved = bed.now();
  meeting.talk(2s);
  EXPECT_EQ(meeting.sources(), "B");
  EXPECT_EQ(meeting.lost(moved), 0U);
}

TEST(Relayed, TwoSocketsWithOnePortKeepTheirOwnReplies) {
  Relayed bed([](Relayed& hosts) {
    for (const bool metered : {false, true}) hosts.add_link(0, metered, one_way(10ms));
  });
  Meeting meeting(bed);
  meeting.talk(1s);
  const FlowKey other{{bed.site().uplinks[1].endpoint.address, meeting.key.source.port},
                      meeting.key.destination};
  meeting.admits = [&](const Endpoint& source) { return is_relays(bed, source); };
  for (int check = 0; check < 3; ++check) {
    bed.site().send({other, 0, 64, stun_request()});
    meeting.talk(1s);
  }
  EXPECT_EQ(meeting.sources(), "B");
  EXPECT_LE(meeting.lost(), 1U);
  EXPECT_EQ(bed.fate_of(meeting.key.destination), "relayed");
}

TEST(Relayed, AFarEndThatWasToldTheRelaysAddressIsHeardEvenIfItsFlowGoesDirectly) {
  Relayed bed;
  const Endpoint told = ask(bed, 4000, at("203.0.113.1", 3478), stun_request());
  Meeting call(bed, false, 4000);
  call.key.destination = at("198.51.100.9", 10000);  // in the peer's networks
  call.answers_to = told;
  call.talk(3s);
  EXPECT_EQ(call.sources(), "A");
  EXPECT_LE(call.lost(), 1U);
}

TEST(Relayed, IcmpErrorsArePassedBackUnlessTheDirectPathAnswers) {
  for (const bool refuses_only_relay : {false, true}) {
    Relayed bed;
    const Endpoint far = at("203.0.113.1", 3478);
    size_t errors = 0;
    bed.site().device.on_error = [&](const wire::IcmpError& error, const FlowKey& flow) {
      errors += error.code == 3 && flow.destination == far ? 1 : 0;
    };
    bed.on_service = [&](const UdpPacket& packet) {
      if (is_relays(bed, packet.key.source)) {
        bed.relay().engine().handle_port_error(packet.key.source.port, far, {far.address, 3, 3},
                                               bed.now());
      } else if (refuses_only_relay) {
        bed.answer({packet.key.reversed(), 0, 64, kRtp});
      }
    };
    bed.site().send({{{bed.site().endpoint.address, 4000}, far}, 0, 64, kRtp});
    bed.wait(2s);
    EXPECT_EQ(errors, refuses_only_relay ? 0U : 1U);
    EXPECT_EQ(bed.fate_of(far), refuses_only_relay ? "only_direct" : "unanswered");
  }
}

TEST(Relayed, AReloadKeepsACallUnlessItsRuleOrItsRelayHasGone) {
  for (int change = 0; change < 4; ++change) {
    Relayed bed;
    Meeting call(bed, false);
    call.talk(2s);
    Policy& policy = bed.site().policy;
    if (change == 0) policy.rules[1].protection = fixed(2, 2);
    if (change == 1 || change == 2) policy.rules.clear();
    if (change == 2) policy.peers.clear();
    if (change == 3) bed.relay().policy.relay.reset();
    for (const int side : {0, 1}) bed.host(side).reload();
    call.talk(2s);
    EXPECT_EQ(call.sources(), change == 0 ? "B" : "BA") << change;
    EXPECT_LE(call.lost(), 3U) << change;
    if (change != 0) continue;
    for (const FlowStatus& flow : bed.relay().status().flows)
      EXPECT_TRUE(!flow.outbound || flow.code.burst == 2);
  }
}

TEST(Relayed, ACallAndARegistrationWaitForARestartedRelaysRoute) {
  Relayed bed;
  const Endpoint contact = ask(bed, 5060, at("198.18.0.9", 5060), kRegister);
  Meeting call(bed, false);
  call.admits = [&](const Endpoint& source) { return is_relays(bed, source); };
  call.talk(2s);
  sim::RelayHost& host = bed.relay().device.relaying;
  bed.relay().kill();
  const std::vector<Address> sources = std::exchange(host.sources, {});
  bed.relay().start();
  call.talk(3s);
  EXPECT_EQ(bed.fate_of(call.key.destination), "refused");
  host.sources = sources;
  call.talk(7s);
  EXPECT_EQ(call.lost(bed.now() - 1s), 0U);
  EXPECT_EQ(bed.fate_of(call.key.destination), "relayed");
  EXPECT_TRUE(host.open.contains(contact.port));
}

TEST(Relayed, AnOutageAtAFlowsFirstPacketIsNotHeldAgainstTheFarEnd) {
  Relayed bed;
  const Endpoint far = at("203.0.113.1", 8801);
  bed.filter = [](sim::Transit&) { return false; };
  ask(bed, 4000, far, kRtp);
  bed.wait(500ms);
  bed.filter = {};
  for (int tries = 0; tries < 10; ++tries) ask(bed, 4000, far, kRtp);
  bed.wait(2s);
  EXPECT_TRUE(is_relays(bed, ask(bed, 4002, far, kRtp)));
}

TEST(Relayed, ARoutersOwnSocketIsNotMistakenForAPhonesWithTheSamePort) {
  Relayed bed;
  const Endpoint registrar = at("198.18.0.9", 5060);
  ask(bed, 5060, registrar, kRegister);
  bed.site().send({{at("192.0.2.77", 5060), registrar}, 0, 64, kRegister});
  bed.wait(100ms);
  EXPECT_EQ(bed.relay().device.relaying.open.size(), 2U);
}

TEST(Relayed, TheFarEndIsPingedOnlyUntilTheRelayIsKnownToBeDead) {
  Relayed bed;
  Meeting call(bed, false);
  call.admits = [&](const Endpoint& source) { return is_relays(bed, source); };
  call.talk(2s);
  size_t pings = 0;
  auto& on_echo = bed.site().device.relaying.on_echo;
  on_echo = [&pings, ping = on_echo](const Address& remote) {
    ++pings;
    ping(remote);
  };
  bed.relay().kill();
  call.talk(60s);
  EXPECT_LE(pings, 10U);
}

}  // namespace
}  // namespace fectun::test
