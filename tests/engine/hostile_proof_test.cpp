// What a peer with a valid key, or a second machine with that key, can and cannot get by proofs.
#include <gtest/gtest.h>

#include "tests/support/proving.h"
#include "tests/support/rogue_peer.h"

namespace fectun::test {
namespace {

constexpr std::array<uint8_t, 10> kShortPayload{};

void send_proven(RoguePeer& rogue, wire::ProofId proof) {
  wire::OpenFrame open = RoguePeer::open(proof);
  open.name = proof;
  rogue.send(open, wire::DataFrame{proof, 0, false, std::nullopt, 0, kShortPayload});
}

void race(RoguePeer& rogue, wire::ProofId proof, const FlowKey& key, wire::Token token) {
  rogue.probe(key, token);
  rogue.send(wire::TunnelProbeFrame{proof, wire::digest_of(token), {0, 64}});
}

TEST(RogueProofs, DeliverNothingWithoutBothAProbeAndItsTunnelProbe) {
  RoguePeer rogue;
  const FlowKey key = key_of(RoguePeer::open(0));
  rogue.send(RoguePeer::open(0), wire::DataFrame{0, 0, false, std::nullopt, 0, kShortPayload});
  rogue.send(wire::TunnelProbeFrame{1, wire::digest_of(2), {0, 64}});
  rogue.probe(key, 4);
  send_proven(rogue, 1);
  EXPECT_TRUE(rogue.delivered.empty());
  race(rogue, 2, key, 6);
  send_proven(rogue, 2);
  EXPECT_EQ(rogue.delivered, std::vector{key});
}

TEST(RogueProofs, AnOldProofOrAnotherPeersAddressDeliversNothing) {
  RoguePeer rogue([](Policy& policy) {
    PeerPolicy& other = policy.peers.emplace_back();
    other.name = "other";
    other.public_keys = {PublicKey{9}};
    other.networks = {Network::host(*Address::parse("203.0.113.9"))};
  });
  race(rogue, 1, key_of(RoguePeer::open(0, "203.0.113.9")), 2);
  send_proven(rogue, 1);
  race(rogue, 2, key_of(RoguePeer::open(0, "192.0.2.1", 5060)), 4);
  send_proven(rogue, 2);
  race(rogue, 3, key_of(RoguePeer::open(0)), 6);
  for (int second = 0; second < 16; ++second) {
    rogue.wait(1s);
    rogue.send(wire::PingFrame{});
  }
  send_proven(rogue, 3);
  EXPECT_TRUE(rogue.delivered.empty());
}

TEST(RogueProofs, EntitleAPeerBehindAnotherUnlessThatOnesCallsNeverGoDirectly) {
  for (const WhenDown when_down : {WhenDown::kBypass, WhenDown::kDrop}) {
    RoguePeer rogue([=](Policy& policy) {
      PeerPolicy router{"router", {PublicKey{9}}, {}, std::exchange(policy.peers[0].networks, {})};
      router.when_down = when_down;
      policy.peers.push_back(router);
    });
    race(rogue, 1, key_of(RoguePeer::open(0)), 2);
    send_proven(rogue, 1);
    EXPECT_EQ(rogue.delivered.size(), when_down == WhenDown::kBypass ? 1U : 0U);
  }
}

// It forges a probe from there, which makes our flow to there worth probing.
TEST(RogueProofs, GetAFlowOnlyByReturningWhatItsProbeCarried) {
  RoguePeer rogue;
  const FlowKey inbound = key_of(RoguePeer::open(0, "203.0.113.9"));
  std::vector<wire::Token> tokens;
  rogue.device.on_transmit = [&](const UdpPacket& packet, uint32_t /*device*/) {
    tokens.push_back(wire::decode_probe(packet.payload).value().token);
  };
  race(rogue, 1, inbound, 2);
  rogue.engine().handle_sighting({{inbound.reversed(), 0, 64, kRtcp}, {sim::Device::kIndex}},
                                 rogue.now());
  ASSERT_EQ(tokens.size(), 1U);
  rogue.send(wire::AnswerFrame{wire::digest_of(tokens[0])});
  EXPECT_FALSE(rogue.device.takes(inbound.reversed()));
  rogue.send(wire::AnswerFrame{tokens[0]});
  EXPECT_TRUE(rogue.device.takes(inbound.reversed()));
}

// Host 1, which only answers, is also called by a copy of host 0 from another address.
class Cloned : public testing::Test, private Output {
 protected:
  Cloned() {
    bed.filter = [this](sim::Transit& transit) {
      if (transit.key.destination != kCloneAt) return !original_is_gone || transit.from != 0;
      inbox_.push_back(transit);
      return false;
    };
  }

  void talk(Call& call, Duration duration) {
    for (const Time end = bed.now() + duration; bed.now() < end; call.talk(20ms)) {
      for (const sim::Transit& transit : std::exchange(inbox_, {}))
        clone_.handle_datagram(transit.bytes, {transit.key.source, kCloneAt.address}, 0, bed.now());
      clone_.poll(bed.now());
    }
  }

  inline static const Endpoint kCloneAt{*Address::parse("203.0.113.5"), kDefaultPort};
  Proving bed;
  bool original_is_gone = false;

 private:
  void send_datagram(const Route& route, uint8_t tos, Bytes datagram) override {
    bed.inject({0, false, {kCloneAt, route.remote}, tos, {datagram.begin(), datagram.end()}}, 10ms);
  }
  void log(Severity /*severity*/, std::string_view /*line*/) override {}

  std::vector<sim::Transit> inbox_;
  sim::Device device_;
  Engine clone_{*this,
                device_,
                device_.relaying,
                seeded_random(99),
                bed.host(0).policy,
                bed.host(0).identity,
                bed.now()};
};

TEST_F(Cloned, CostsACallNothingAndIsNamed) {
  Call call(bed, 1);
  talk(call, 5min);
  bed.run_for(100ms);
  EXPECT_EQ(call.lost() + call.duplicates, 0U);
  EXPECT_EQ(moves(call), 1);
  EXPECT_EQ(bed.host(1).status().duplicate.value().endpoint, kCloneAt);
}

TEST_F(Cloned, TakesOverOnceTheOriginalIsGone) {
  Call call(bed, 1);
  talk(call, 5s);
  original_is_gone = true;
  talk(call, 2s);
  EXPECT_EQ(bed.host(1).status().endpoint, kCloneAt);
  EXPECT_TRUE(bed.host(1).peer().is_up());
}

}  // namespace
}  // namespace fectun::test
