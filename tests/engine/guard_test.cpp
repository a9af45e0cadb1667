// Calls that may not go directly: `when_down: drop`, and `direct: false`.
#include <gtest/gtest.h>

#include "tests/support/proving.h"

namespace fectun::test {
namespace {

PeerPolicy& peer_of(Proving& bed, int host) {
  return bed.host(host).policy.peers[0];
}

// It counts the speech that enters the path in the clear, whether or not it arrives.
struct Overheard : Proving {
  explicit Overheard(const std::function<void(Proving&)>& adjust, uint64_t seed = 1)
      : Proving(seed, 10ms, adjust) {
    filter = [this](const sim::Transit& transit) {
      if (transit.bypassed && !is_probe(transit)) ++clear;
      return passes(transit);
    };
  }

  size_t clear = 0;
  std::function<bool(const sim::Transit&)> passes = [](const sim::Transit&) { return true; };
};

void drop_at_0(Proving& bed) {
  peer_of(bed, 0).when_down = WhenDown::kDrop;
}

void no_direct_path(Proving& bed) {
  peer_of(bed, 0).direct = peer_of(bed, 1).direct = false;
}

// Host 1 knows host 0 only by the address that its tunnel comes from.
void roaming_drop(Proving& bed) {
  drop_at_0(bed);
  peer_of(bed, 1).networks.clear();
  peer_of(bed, 1).behind_nat = true;
}

void talk_both_ways(Proving& bed, Call& out, Call& back, Duration duration) {
  for (const Time end = bed.now() + duration; bed.now() < end; bed.run_for(20ms)) {
    out.send();
    back.send();
  }
}

TEST(Drop, ACallIsWholeFromItsFirstPacketWhicheverEndAsks) {
  Overheard bed(drop_at_0);
  Call out(bed, 0);
  Call back(bed, 1);
  talk_both_ways(bed, out, back, 3s);
  bed.run_for(1s);
  for (const Call* call : {&out, &back}) {
    EXPECT_EQ(call->lost() + call->duplicates + call->out_of_order, 0U);
    EXPECT_LE(call->longest_delay(), 35ms);
  }
  EXPECT_EQ(bed.clear, 0U);
  EXPECT_EQ(bed.host(1).status().when_down, WhenDown::kDrop);
}

TEST(Drop, ALonePacketIsSentThoughItsFirstProbesAreLost) {
  Overheard bed(drop_at_0);
  int probes = 0;
  bed.passes = [&](const sim::Transit& transit) { return !is_probe(transit) || ++probes > 4; };
  Call call(bed);
  call.send();
  bed.run_for(1s);
  EXPECT_EQ(call.lost() + bed.clear, 0U);
}

TEST(Drop, WhatCannotBeProvenIsDroppedAndCounted) {
  Overheard bed(drop_at_0);
  bed.passes = [](const sim::Transit& transit) { return !transit.bypassed; };
  Call call(bed);
  call.talk(3s);
  const DirectFlow flow = bed.host(0).status().direct_flows.at(0);
  EXPECT_TRUE(flow.is_dropped);
  EXPECT_EQ(flow.cause, BypassReason::kUnanswered);
  bed.run_for(1s);
  EXPECT_EQ(bed.host(0).peer().counters().packets_dropped, call.packets.size());
  EXPECT_EQ(bed.clear, 0U);
}

TEST(Drop, ASlowerTunnelIsKept) {
  Overheard bed(drop_at_0);
  bed.passes = [&](const sim::Transit& transit) {
    if (!transit.bypassed) bed.inject(transit, 130ms);
    return transit.bypassed;
  };
  Call out(bed, 0);
  Call back(bed, 1);
  talk_both_ways(bed, out, back, 20s);
  bed.run_for(1s);
  EXPECT_EQ(out.lost() + back.lost() + bed.clear, 0U);
}

TEST(Drop, AFlowThatThePeerRefusesIsDropped) {
  Overheard bed(drop_at_0);
  Call call(bed);
  call.talk(1s);
  bed.host(1).policy.rules[0].ports = {{1, 2}};
  bed.host(1).reload();
  const Time refused = bed.now();
  call.talk(5s);
  EXPECT_EQ(call.lost(refused), 250U);
  bed.run_for(1s);
  EXPECT_EQ(bed.host(0).peer().counters().packets_dropped, 250U);
  EXPECT_EQ(bed.host(0).status().flows.at(0).counters.lost_after_repair, 250U);
  EXPECT_EQ(bed.clear, 0U);
}

TEST(Drop, ARoamingPeerThatAsksSilencesNoNeighbour) {
  Overheard bed(roaming_drop);
  Call out(bed, 0);
  Call back(bed, 1);
  back.header.key = out.header.key.reversed();
  out.talk(100ms);
  talk_both_ways(bed, out, back, 1s);
  bed.run_for(100ms);
  EXPECT_EQ(out.lost() + back.lost(), 0U);
  bed.host(0).kill();
  back.talk(5s);
  EXPECT_EQ(bed.clear, 0U);

  Call neighbour(bed, 1, 10002);
  neighbour.header.key.destination.address = out.header.key.source.address;
  neighbour.talk(1s);
  EXPECT_EQ(bed.clear, 50U);
}

TEST(Drop, AReplyThatNoRuleNamesGoesAsItDid) {
  constexpr uint8_t kExpedited = 46;
  Overheard bed([](Proving& hosts) {
    drop_at_0(hosts);
    for (const int host : {0, 1}) hosts.host(host).policy.rules[0].dscp = {kExpedited};
  });
  Call out(bed, 0);
  Call back(bed, 1);
  out.header.tos = kExpedited << 2;
  back.header = {out.header.key.reversed(), 0, 64, {}};
  talk_both_ways(bed, out, back, 2s);
  bed.run_for(1s);
  EXPECT_EQ(out.lost() + back.lost(), 0U);
  EXPECT_EQ(bed.clear, back.packets.size());
}

TEST(Drop, ACallThatThePolicyNoLongerNamesIsFreed) {
  Overheard bed(drop_at_0);
  Call out(bed, 0);
  Call back(bed, 1);
  back.header.key = out.header.key.reversed();
  talk_both_ways(bed, out, back, 2s);
  for (const int host : {0, 1}) {
    bed.host(host).policy.rules[0].ports = {{1, 2}};
    bed.host(host).reload();
  }
  const Time freed = bed.now() + 40ms;
  talk_both_ways(bed, out, back, 2s);
  bed.run_for(1s);
  EXPECT_EQ(out.lost(freed) + back.lost(freed), 0U);
}

TEST(Drop, AReloadDelaysNoCallThatLeavesByAnotherDeviceThanTheTunnel) {
  Overheard bed([](Proving& hosts) {
    drop_at_0(hosts);
    hosts.host(0).device.tunnel_exit = sim::Device::kIndex + 1;
  });
  Call call(bed);
  for (int reload = 0; reload < 5; ++reload) {
    call.talk(1100ms);
    bed.host(0).policy.rules[0].protection.budget += 1ms;
    bed.host(0).reload();
  }
  bed.run_for(1s);
  EXPECT_EQ(call.lost() + bed.clear, 0U);
  EXPECT_LE(call.longest_delay(), 35ms);
}

TEST(Drop, NoPacketIsDeliveredUntilItsReplyIsGuarded) {
  Overheard bed(roaming_drop);
  bed.host(1).device.guard_is_stuck = true;
  Call call(bed);
  call.talk(200ms);
  EXPECT_EQ(call.lost(), 10U);
  bed.host(1).device.guard_is_stuck = false;
  bed.run_for(100ms);
  EXPECT_EQ(call.lost(), 0U);
}

TEST(Drop, AReloadRaisesItAndLiftsItAtBothEnds) {
  Overheard bed({});
  Call out(bed, 0);
  Call back(bed, 1);
  for (const WhenDown when_down : {WhenDown::kDrop, WhenDown::kBypass, WhenDown::kDrop}) {
    talk_both_ways(bed, out, back, 3s);
    const Time reloaded = bed.now();
    peer_of(bed, 0).when_down = when_down;
    bed.host(0).reload();
    talk_both_ways(bed, out, back, 1s);
    bed.run_for(100ms);
    EXPECT_EQ(out.lost(reloaded) + back.lost(reloaded), 0U);
    bed.clear = 0;
    bed.passes = [](const sim::Transit& transit) { return transit.bypassed; };
    talk_both_ways(bed, out, back, 3s);
    bed.passes = [](const sim::Transit&) { return true; };
    EXPECT_EQ(out.bypassed(reloaded) > 90 && back.bypassed(reloaded) > 90,
              when_down == WhenDown::kBypass);
    EXPECT_EQ(bed.clear == 0, when_down == WhenDown::kDrop);
  }
}

TEST(Guard, NoFaultSendsSpeechInTheClearAndTheCallReturnsAfterEach) {
  for (uint64_t seed = 0; seed < 90; ++seed) {
    SCOPED_TRACE(seed);
    Overheard bed(std::array{drop_at_0, no_direct_path, roaming_drop}[seed % 3], seed);
    Call out(bed, 0);
    Call back(bed, 1);
    back.header.key = out.header.key.reversed();
    out.talk(100ms);
    for (int fault = 0; fault < 4; ++fault) {
      sim::Testbed::Host& host = bed.host(static_cast<int>(bed.dice() % 2));
      const uint64_t kind = bed.dice() % 5;
      if (kind == 0) host.engine().say_goodbye(host.clock());
      if (kind <= 1) host.kill();
      host.frozen = kind == 2;
      bed.passes = [&](const sim::Transit& transit) {
        return kind == 3 ? transit.bypassed : kind != 4 || bed.chance(0.5);
      };
      talk_both_ways(bed, out, back, 20ms * static_cast<int>(bed.dice() % 300));
      bed.passes = [](const sim::Transit&) { return true; };
      host.frozen = false;
      if (!host.is_running()) host.start();
      talk_both_ways(bed, out, back, 3s);
      const Time healed = bed.now();
      talk_both_ways(bed, out, back, 1s);
      bed.run_for(200ms);
      ASSERT_EQ(out.lost(healed) + back.lost(healed), 0U) << kind;
    }
    EXPECT_EQ(bed.clear + out.duplicates + back.duplicates + out.corrupt + back.corrupt, 0U);
  }
}

TEST(Claim, ACallWithNoDirectPathNeedsNoProbeAndLosesNothing) {
  Overheard bed(no_direct_path);
  bed.passes = [](const sim::Transit& transit) { return !transit.bypassed; };
  Call call(bed);
  call.talk(3s);
  const PeerStatus status = bed.host(0).status();
  EXPECT_FALSE(status.flows.at(0).released);
  EXPECT_TRUE(status.direct_flows.empty());
  EXPECT_EQ(status.counters.probes_sent + call.lost() + bed.clear, 0U);
  EXPECT_EQ(call.longest_delay(), 10ms);
}

TEST(Claim, APeersWordAloneDeliversNothing) {
  for (const WhenDown when_down : {WhenDown::kBypass, WhenDown::kDrop}) {
    Overheard bed([=](Proving& hosts) {
      peer_of(hosts, 0).direct = false;
      peer_of(hosts, 1).when_down = when_down;
    });
    bed.passes = [](const sim::Transit& transit) { return !transit.bypassed; };
    Call call(bed);
    call.talk(3s);
    EXPECT_EQ(call.lost(), call.packets.size());
    EXPECT_EQ(bed.host(0).status().direct_flows.at(0).verdict, wire::Verdict::kNeedsProof);
    EXPECT_EQ(bed.clear, 0U);
  }
}

TEST(Claim, IfOnlyOneEndSaysSoAProofServesAndNothingIsLost) {
  Overheard bed([](Proving& hosts) { peer_of(hosts, 0).direct = false; });
  Call call(bed);
  call.talk(3s);
  EXPECT_EQ(call.lost() + call.duplicates + bed.clear, 0U);
}

TEST(Claim, ACallFollowsItsNetworkToAnotherPeer) {
  Overheard bed([](Proving& hosts) {
    no_direct_path(hosts);
    PeerPolicy absent = peer_of(hosts, 0);
    absent.name = "absent";
    absent.public_keys = {PublicKey{9}};
    absent.endpoints.clear();
    peer_of(hosts, 0).networks = {{*Address::parse("10.99.0.0"), 24}};
    hosts.host(0).policy.peers.push_back(absent);
  });
  Call call(bed);
  call.talk(1s);
  EXPECT_EQ(call.lost(), call.packets.size());
  std::swap(peer_of(bed, 0).networks, bed.host(0).policy.peers[1].networks);
  bed.host(0).reload();
  const Time moved = bed.now() + 300ms;
  call.talk(2s);
  bed.run_for(1s);
  EXPECT_EQ(call.lost(moved) + bed.clear, 0U);
}

TEST(Claim, ItsSourceMustBeInThePeersNetworksOnOneSideOfItsNat) {
  Overheard bed(no_direct_path);
  bed.passes = [](const sim::Transit& transit) { return !transit.bypassed; };
  std::vector<FlowKey> delivered;
  bed.host(1).on_receive = [&](const UdpPacket& packet, bool) { delivered.push_back(packet.key); };
  const Endpoint inside{*Address::parse("192.0.2.77"), 4000};
  const Endpoint to{*Address::parse("198.51.100.9"), 5000};
  const FlowKey masqueraded{{*Address::parse("203.0.113.1"), 6000}, to};
  const FlowKey foreign{{*Address::parse("203.0.113.1"), 6002}, to};
  bed.host(0).device.connections = {{{inside, to}, masqueraded.reversed()}};
  const std::array<uint8_t, 4> speech{};
  for (const FlowKey& key : {masqueraded, foreign}) bed.host(0).send({key, 0, 64, speech});
  bed.run_for(100ms);
  EXPECT_EQ(delivered, (std::vector<FlowKey>{{inside, to}}));

  // The reply is given the headers that the NAT expects.
  bed.host(0).on_receive = [&](const UdpPacket& packet, bool) { delivered = {packet.key}; };
  bed.host(1).send({{to, inside}, 0, 64, speech});
  bed.run_for(100ms);
  EXPECT_EQ(delivered, std::vector{masqueraded.reversed()});
}

}  // namespace
}  // namespace fectun::test
