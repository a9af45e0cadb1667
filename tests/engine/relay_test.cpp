// What a relay lets its peers do, and what a site lets its relay do.
#include <gtest/gtest.h>

#include "tests/support/relayed.h"
#include "tests/support/rogue_peer.h"
#include "tests/support/star.h"

namespace fectun::test {
namespace {

const std::array<uint8_t, 172> kSpeech{0x80};

// A peer that asks the engine under test to relay whatever it likes.
struct RogueSite : RoguePeer {
  explicit RogueSite(const std::function<void(RelayPolicy&)>& adjust = {})
      : RoguePeer([&](Policy& policy) {
          policy.relay.emplace();
          policy.self.endpoints = {{"198.51.100.99"}};
          if (adjust) adjust(*policy.relay);
        }) {
    device.relaying.sources = {at("198.51.100.1", 0).address, at("2001:db8::1", 0).address};
    engine().set_survey({.own = Owners({{Network::host(device.relaying.sources[0]), 0},
                                        {Network::host(device.relaying.sources[1]), 0},
                                        {Network::host(at("10.9.0.1", 0).address), 0}})});
    device.relaying.on_send = [this](const UdpPacket& packet) { sent.push_back(packet.key); };
  }

  // Returns whether the relay sent it on.
  bool sends_to(const Endpoint& remote, wire::SocketId socket = 1) {
    wire::OpenFrame frame = open(flows++);
    frame.name = wire::RelayedName{socket, remote};
    frame.terms.delivery = Delivery::kImmediate;
    const size_t before = sent.size();
    send(frame, wire::DataFrame{frame.flow, 0, false, std::nullopt, 0, kSpeech});
    return sent.size() > before;
  }

  bool hears(const Endpoint& source) {
    const uint64_t before = status().counters.packets_sent;
    engine().handle_port_packet({{source, sent.front().source}, 0, 64, kSpeech}, now());
    return status().counters.packets_sent > before;
  }

  std::vector<FlowKey> sent;
  wire::FlowId flows = 0;
};

TEST(Relay, SendsOnlyToPublicAddressesInAnySpelling) {
  RogueSite site;
  for (const char* shut : {"0.0.0.0",
                           "0.1.2.3",
                           "10.9.0.5",
                           "10.9.0.1",
                           "100.64.0.1",
                           "127.0.0.1",
                           "127.9.9.9",
                           "169.254.169.254",
                           "172.31.0.1",
                           "192.0.0.192",
                           "192.168.1.1",
                           "224.0.0.251",
                           "240.0.0.1",
                           "255.255.255.255",
                           "198.51.100.1",
                           "198.51.100.99",
                           "::",
                           "::1",
                           "::7f00:1",
                           "::ffff:10.0.0.1",
                           "::ffff:0:a00:1",
                           "64:ff9b::7f00:1",
                           "64:ff9b::a9fe:a9fe",
                           "64:ff9b::198.51.100.1",
                           "64:ff9b:1::a00:1",
                           "2002:a00:1::",
                           "2001:0:1::1",
                           "2001:db8::5efe:a00:1",
                           "2001:db8::1",
                           "fc00::1",
                           "fd00:ec2::254",
                           "fe80::1",
                           "fec0::1",
                           "ff02::1"})
    EXPECT_FALSE(site.sends_to(at(shut, 11211))) << shut;
  EXPECT_FALSE(site.sends_to(at("203.0.113.1", 0)));
  EXPECT_TRUE(site.device.relaying.open.empty());
  for (const char* open :
       {"203.0.113.1", "198.18.0.2", "192.0.2.77", "2001:db8:c::2", "64:ff9b::203.0.113.1"})
    EXPECT_TRUE(site.sends_to(at(open, 11211))) << open;
}

TEST(Relay, OpensAPrivateNetworkButNotItselfWhereItsPolicySaysSo) {
  RogueSite site([](RelayPolicy& relay) { relay.networks = {{*Address::parse("0.0.0.0"), 0}}; });
  EXPECT_TRUE(site.sends_to(at("10.9.0.5", 5060)));
  for (const char* shut : {"10.9.0.1", "127.0.0.1", "169.254.169.254", "224.0.0.1"})
    EXPECT_FALSE(site.sends_to(at(shut, 5060))) << shut;
}

TEST(Relay, ServesNobodyUnlessItsPolicySaysSo) {
  RoguePeer rogue;
  wire::OpenFrame open = RoguePeer::open(0);
  open.name = wire::RelayedName{1, at("203.0.113.1", 3478)};
  rogue.device.relaying.sources = {at("198.51.100.1", 0).address};
  rogue.send(wire::PermitFrame{{1, Network::host(at("203.0.113.1", 0).address)}}, open);
  EXPECT_TRUE(rogue.device.relaying.open.empty());
  EXPECT_EQ(rogue.status().last_refusal->verdict, wire::Verdict::kNoRelay);
}

TEST(Relay, HearsOnlyWhomTheSiteHasSentToOrNamedAndOnlyWhileItRenews) {
  RogueSite site;
  ASSERT_TRUE(site.sends_to(at("203.0.113.1", 3478)));
  ASSERT_TRUE(site.sends_to(at("203.0.113.2", 3478), 2));
  site.send(wire::PermitFrame{{0, {*Address::parse("0.0.0.0"), 0}}});
  EXPECT_TRUE(site.hears(at("203.0.113.1", 9)));
  EXPECT_FALSE(site.hears(at("203.0.113.2", 3478)));
  site.send(wire::PermitFrame{{1, Network::host(at("203.0.113.1", 0).address)}, true});
  EXPECT_TRUE(site.hears(at("203.0.113.2", 3478)));
  for (const char* shut : {"10.9.0.5", "127.0.0.1", "198.51.100.1"})
    EXPECT_FALSE(site.hears(at(shut, 9))) << shut;
  for (int minute = 0; minute < 12; ++minute) {
    site.wait(1min);
    site.send(wire::PingFrame{});
    EXPECT_EQ(site.hears(at("203.0.113.1", 9)), minute < 10) << minute;
  }
  EXPECT_TRUE(site.device.relaying.open.empty());
}

TEST(Relay, TakesNoPortOfTheServersAndKeepsTheSitesOnlyInARangeOfItsOwn) {
  RogueSite site;
  for (const uint16_t port : {22, 5060, 10000, 51820}) {
    ASSERT_TRUE(site.sends_to(at("203.0.113.1", 3478), wire::socket_id(1, port)));
    EXPECT_TRUE(site.sent.back().source.port != port && site.sent.back().source.port >= 32768);
  }
  RogueSite ranged([](RelayPolicy& relay) { relay.ports = {20000, 20002}; });
  ranged.device.relaying.services = {20001};
  for (const uint16_t port : {20002, 20001, 20000})
    ranged.sends_to(at("203.0.113.1", 3478), wire::socket_id(1, port));
  ASSERT_EQ(ranged.sent.size(), 2U);
  EXPECT_EQ(ranged.sent[0].source.port, 20002);
  EXPECT_EQ(ranged.sent[1].source.port, 20000);
}

TEST(Relay, KeepsToItsLimitsOfSocketsAndDestinations) {
  RogueSite site([](RelayPolicy& relay) {
    relay.max_sockets = 3;
    relay.max_destinations = 5;
  });
  for (wire::SocketId socket = 1; socket <= 9; ++socket)
    EXPECT_EQ(site.sends_to(at("203.0.113.1", 3478), socket), socket <= 3);
  for (uint16_t port = 1; port <= 9; ++port)
    EXPECT_EQ(site.sends_to(at("203.0.113.1", port)), port <= 2);
  for (int host = 0; host < 99; ++host)
    site.send(wire::PermitFrame{
        {1, Network::host(at(fmt::format("198.18.0.{}", host).c_str(), 0).address)}});
  EXPECT_EQ(site.status().relayed_destinations, 5U);
}

TEST(Relay, ASiteDeliversOnlyWhatIsForASocketThatItRelays) {
  RoguePeer relay([](Policy& policy) {
    policy.rules[0] = {};
    policy.rules[0].traffic = Traffic::kMeetings;
    policy.rules[0].via = {"rogue"};
  });
  const FlowKey flow{at("198.51.100.1", 4000), at("203.0.113.1", 3478)};
  relay.engine().restore(
      {{}, {{7, {relay.engine().policy().peers[0].public_keys[0], flow.source, true, {{flow}}}}}},
      relay.now());
  wire::FlowId id = 0;
  for (const wire::RelayedName& name :
       std::vector<wire::RelayedName>{{8, flow.destination, true},
                                      {7, at("203.0.113.2", 3478), true},
                                      {7, at("192.168.1.1", 53), true},
                                      {7, at("2001:db8::1", 3478), true},
                                      {7, flow.destination, false},
                                      {7, flow.destination, true}}) {
    wire::OpenFrame open = RoguePeer::open(id++);
    open.name = name;
    relay.send(open, wire::DataFrame{open.flow, 0, false, std::nullopt, 0, kSpeech});
  }
  size_t errors = 0;
  relay.device.on_error = [&](auto&&...) { ++errors; };
  for (const uint8_t type : {3, 5, 8})
    relay.send(wire::IcmpFrame{7, flow.destination, {flow.destination.address, type}});
  relay.send(wire::IcmpFrame{7, flow.destination, {at("192.168.1.1", 0).address, 3}});
  relay.wait(200ms);
  EXPECT_EQ(relay.delivered, std::vector{flow.reversed()});
  EXPECT_EQ(errors, 1U);
}

// Two sites whose phones have the same private address.
struct TwoSites : Star {
  explicit TwoSites(const std::function<void(RelayPolicy&)>& adjust = {})
      : Star(2, Dials::kSpokes) {
    policy.relay.emplace();
    if (adjust) adjust(*policy.relay);
    reload();
    spokes_rule.traffic = Traffic::kMeetings;
    spokes_rule.via = {"hub"};
    hub().device().relaying.sources = {at("172.31.0.10", 0).address};
    hub().device().relaying.on_send = [this](const UdpPacket& packet) {
      sent.push_back(packet.key);
    };
    sites = {&start(0), &start(1)};
    run_for(1s);
  }

  void send(size_t site, uint16_t port, const Endpoint& to, Bytes payload) {
    const UdpPacket packet{{at("192.168.1.20", port), to}, 0, 64, payload};
    sites[site]->engine().handle_candidate({packet, {sim::Device::kIndex}, true}, now());
    sites[site]->engine().handle_packet(packet, {}, now());
  }

  // The relay's port for that socket; 0 if it sends nothing.
  uint16_t port_for(size_t site, uint16_t port, const Endpoint& to = at("203.0.113.1", 3478)) {
    sent.clear();
    send(site, port, to, stun_request());
    run_for(50ms);
    return sent.empty() ? 0 : sent[0].source.port;
  }

  std::array<Node*, 2> sites{};
  std::vector<FlowKey> sent;
};

TEST(Relay, HairpinsBetweenItsUsersFromBehindANat) {
  TwoSites bed;
  const std::array ports{bed.port_for(0, 4000), bed.port_for(1, 4000)};
  ASSERT_NE(ports[0], ports[1]);
  std::vector<FlowKey> heard;
  bed.sites[0]->device().on_deliver = [&](const UdpPacket& packet) { heard.push_back(packet.key); };
  for (const size_t site : {0, 1})
    EXPECT_EQ(bed.port_for(site, 4000, at("192.0.2.1", ports[1 - site])), ports[site]);
  EXPECT_EQ(bed.sent.at(0).destination, at("127.0.0.1", ports[0]));
  bed.hub().engine().handle_port_packet(
      {{at("127.0.0.1", ports[1]), {{}, ports[0]}}, 0, 64, kSpeech}, bed.now());
  bed.run_for(200ms);
  EXPECT_EQ(heard, (std::vector<FlowKey>{{at("192.0.2.1", ports[1]), at("192.168.1.20", 4000)}}));
  EXPECT_EQ(bed.port_for(0, 4000, at("192.0.2.1", 11211)), 0);
}

TEST(Relay, NeverGivesOnePeerAnothersRecentPortNorLetsOneTakeThemAll) {
  const auto few_ports = [](RelayPolicy& relay) { relay.ports = {20000, 20015}; };
  TwoSites first(few_ports);
  std::set<uint16_t> recent;
  for (uint16_t port = 20000; port < 20040; ++port) recent.insert(first.port_for(0, port));
  recent.erase(0);
  EXPECT_EQ(recent.size(), 8U);

  TwoSites restarted(few_ports);
  restarted.hub().engine().restore(first.hub().device().relaying.memory, restarted.now());
  for (TwoSites* bed : {&first, &restarted}) {
    bed->kill(0);
    bed->run_for(30min);
    EXPECT_TRUE(bed->hub().device().relaying.open.empty());
    for (uint16_t port = 20000; port < 20004; ++port) {
      const uint16_t given = bed->port_for(1, port);
      EXPECT_TRUE(given != 0 && !recent.contains(given)) << given;
    }
    bed->run_for(45min);
    EXPECT_EQ(bed->port_for(1, 20005), 20005);
  }
}

TEST(Relay, APeerAtItsRateHarmsNeitherAnotherNorItsOwnSpeech) {
  TwoSites bed([](RelayPolicy& relay) { relay.max_rate = 1'000'000; });
  const std::array ports{bed.port_for(0, 4000), bed.port_for(0, 4002), bed.port_for(1, 4000)};
  const std::array<uint8_t, 1200> video{0x80};
  const Endpoint far = at("203.0.113.1", 3478);
  for (const uint16_t port : ports)
    bed.hub().engine().handle_port_packet({{far, {{}, port}}, 0, 64, kSpeech}, bed.now());
  bed.sent.clear();
  for (int tick = 0; tick < 500; ++tick, bed.run_for(20ms)) {
    for (int packet = 0; packet < 10; ++packet) bed.send(0, 4000, far, video);
    bed.send(0, 4002, far, kSpeech);
    bed.send(1, 4000, far, video);
  }
  const auto count = [&](uint16_t port) {
    return std::ranges::count_if(bed.sent,
                                 [=](const FlowKey& key) { return key.source.port == port; });
  };
  EXPECT_NEAR(count(ports[0]), 930, 40);
  EXPECT_EQ(count(ports[1]), 500);
  EXPECT_EQ(count(ports[2]), 500);
}

TEST(Relay, KeepsAHairpinOpenUntilTheOtherSiteIsBackFromARestart) {
  RogueSite site;
  site.engine().restore({{{40000, {site.engine().policy().peers[0].public_keys[0], 2}}}, {}},
                        site.now());
  EXPECT_FALSE(site.sends_to(at("198.51.100.1", 40000)));
  EXPECT_FALSE(site.status().last_refusal);
  site.send(wire::PermitFrame{{2, Network::host(at("198.51.100.1", 0).address)}},
            wire::DataFrame{0, 1, false, std::nullopt, 0, kSpeech});
  ASSERT_EQ(site.sent.size(), 1U);
  EXPECT_EQ(site.sent[0].destination, at("127.0.0.1", 40000));
}

TEST(Relay, FindsAPortBesideABlockThatIsReservedOrInUse) {
  RogueSite site;
  site.device.relaying.reserved = {{40000, 65535}};
  for (uint16_t port = 33000; port < 34000; ++port) site.device.relaying.services.insert(port);
  for (uint16_t port = 1; port <= 200; ++port) {
    ASSERT_TRUE(site.sends_to(at("203.0.113.1", 3478), wire::socket_id(1, port)));
    EXPECT_LT(site.sent.back().source.port, 40000);
    EXPECT_EQ(site.sent.back().source.port % 2, port % 2);
    site.wait(10ms);
  }
}

TEST(Relay, KnowsItsOuterAddressBehindANatWhicheverFamilyTheTunnelHas) {
  RogueSite site;
  site.device.relaying.sources = {at("10.9.0.1", 0).address};
  site.send(wire::RelayQueryFrame{at("2001:db8::1", 0).address});
  ASSERT_TRUE(site.sends_to(at("203.0.113.1", 3478)));
  EXPECT_EQ(site.sent[0].source.address.text(), "198.51.100.99");
}

TEST(Relay, AtTheLimitTheSocketThatHasBeenIdleLongestMakesWay) {
  for (Duration idle = 3min; idle < 15min; idle += 50s) {
    TwoSites bed([](RelayPolicy& relay) { relay.max_sockets = 2; });
    const auto call = [&](uint16_t port) {
      const uint16_t outer = bed.port_for(0, port);
      bed.hub().engine().handle_port_packet(
          {{at("203.0.113.1", 3478), {{}, outer}}, 0, 64, kSpeech}, bed.now());
      return outer;
    };
    call(4002);
    bed.run_for(idle);
    const uint16_t muted = call(4000);
    bed.run_for(15min - idle - 10s);
    EXPECT_NE(call(4004), 0) << idle.count();
    EXPECT_EQ(call(4000), muted) << idle.count();
  }
}

TEST(Relay, HearsNothingOnceAReloadHasRemovedItAndThePeer) {
  TwoSites bed;
  const uint16_t port = bed.port_for(0, 4000);
  bed.policy.relay.reset();
  bed.policy.peers.clear();
  bed.reload();
  size_t delivered = 0;
  bed.sites[0]->device().on_deliver = [&](const UdpPacket&) { ++delivered; };
  bed.hub().engine().handle_port_packet({{at("203.0.113.1", 3478), {{}, port}}, 0, 64, kSpeech},
                                        bed.now());
  bed.run_for(1s);
  EXPECT_EQ(delivered, 0U);
  EXPECT_TRUE(bed.hub().device().relaying.open.empty());
}

}  // namespace
}  // namespace fectun::test
