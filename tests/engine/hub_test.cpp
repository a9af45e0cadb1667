// No step's work grows with the number of peers.
#include <gtest/gtest.h>

#include "tests/support/star.h"

namespace fectun::test {
namespace {

using Dials = Star::Dials;

TEST(Hub, AReloadConcernsOnlyThePeersThatChanged) {
  Star star(1000, Dials::kSpokes);
  const uint64_t before = star.hub().engine().policy_updates();
  star.policy.peers[700].keepalive = 9s;
  std::ranges::reverse(star.policy.peers);
  star.reload();
  star.run_for(1ms);
  EXPECT_TRUE(star.hub().engine().has_adopted());
  EXPECT_EQ(star.hub().engine().policy_updates() - before, 1U);
}

TEST(Hub, ANewRuleReachesAFewPeersAtATimeYetHoldsAtOnce) {
  Star star(1000, Dials::kSpokes);
  Star::Node& spoke = star.start(999);
  star.run_for(1s);
  UdpPacket packet = Star::packet_for(999);
  packet.key = packet.key.reversed();
  for (int i = 0; i < 2; ++i, star.run_for(20ms)) spoke.send(packet);
  spoke.send(packet);
  star.run_for(5ms);
  ASSERT_EQ(star.hub().delivered, 1U);

  const uint64_t before = star.hub().engine().policy_updates();
  star.policy.rules[0].exclude = true;
  star.reload();
  star.run_for(1us);
  EXPECT_LE(star.hub().engine().policy_updates() - before, 33U);
  EXPECT_FALSE(star.hub().engine().has_adopted());
  star.run_for(100ms);
  EXPECT_EQ(star.hub().delivered, 1U);
  EXPECT_EQ(star.hub().engine().policy_updates() - before, 1000U);
}

TEST(Hub, APeerThatAReloadAddsIsNeverTakenForOneThatItRemoves) {
  Star star(200, Dials::kSpokes);
  const std::vector<PeerPolicy> all = star.policy.peers;
  for (size_t spoke = 0; spoke < all.size(); spoke += 25) star.start(spoke);
  for (const int half : {0, 1, 0}) {
    star.policy.peers = {all.begin() + 100L * half, all.begin() + 100L * (half + 1)};
    star.reload();
    star.run_for(6s);
    EXPECT_EQ(star.hub().engine().peers_up(), 4U);
    EXPECT_TRUE(star.is_up(100UL * half + 75));
    EXPECT_EQ(star.hub().engine().roster()->id_limit(), 200U);
  }
}

size_t sent_since(const Star::Node& node, Time since) {
  return std::ranges::count_if(node.sent, [&](const auto& each) { return each.first >= since; });
}

TEST(Hub, HandshakesWithDeadPeersAreSpreadOutAndBackedOff) {
  Star star(1000, Dials::kHub);
  star.run_for(1100ms);
  std::set<Endpoint> called;
  for (const auto& [when, to] : star.hub().sent) called.insert(to);
  EXPECT_EQ(called.size(), 1000U);
  EXPECT_EQ(star.hub().most_sent, 1U);
  star.run_for(20s);
  const Time since = star.now();
  star.run_for(5s);
  EXPECT_GT(sent_since(star.hub(), since), 5 * 150U);
  EXPECT_LT(sent_since(star.hub(), since), 5 * 250U);

  // A call does not wait for its peer's rest to end.
  for (size_t spoke = 0; spoke < 10; ++spoke) {
    star.start(spoke);
    star.hub().send(Star::packet_for(spoke));
  }
  star.run_for(450ms);
  EXPECT_EQ(star.hub().engine().peers_up(), 10U);
  star.start(500);
  star.run_for(5100ms);
  EXPECT_TRUE(star.is_up(500));
}

TEST(Hub, APeerThatHasGoneIsDialledEverMoreSeldom) {
  Star star(1, Dials::kHub);
  star.start(0);
  star.run_for(1s);
  star.kill(0);
  star.run_for(30s);
  const Time since = star.now();
  star.run_for(60s);
  EXPECT_LE(sent_since(star.hub(), since), 2 * 40U) << "a ping and an initiation each time";
  star.start(0);
  star.run_for(2100ms);
  EXPECT_TRUE(star.is_up(0));
}

TEST(Hub, HandshakesThatArriveTogetherAreAnsweredOneInEachPoll) {
  Star star(40, Dials::kSpokes);
  for (size_t spoke = 0; spoke < 40; ++spoke) star.start(spoke);
  star.run_for(6ms);
  EXPECT_EQ(star.hub().sent.size(), 40U);
  EXPECT_EQ(star.hub().most_sent, 1U);
  star.run_for(20ms);
  EXPECT_EQ(star.hub().engine().peers_up(), 40U);
}

}  // namespace
}  // namespace fectun::test
