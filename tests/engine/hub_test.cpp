// No step's work grows with the number of peers.
#include <gtest/gtest.h>

#include "tests/support/star.h"

namespace fectun::test {
namespace {

using Dials = Star::Dials;

TEST(Hub, AReloadConcernsOnlyThePeersThatChanged) {
  Star star(1000, Dials::kSpokes);
  star.hub().capture_changes = 0;
  star.policy.peers[700].keepalive = 9s;
  std::ranges::reverse(star.policy.peers);
  star.reload();
  star.run_for(1ms);
  EXPECT_TRUE(star.hub().engine().has_adopted());
  EXPECT_EQ(star.hub().capture_changes, 1U);
}

TEST(Hub, ANewRuleReachesAFewPeersAtATimeYetHoldsAtOnce) {
  Star star(1000, Dials::kSpokes);
  Star::Node& spoke = star.start(999);
  star.run_for(1s);
  UdpPacket packet = Star::packet_for(999);
  packet.key = packet.key.reversed();
  spoke.engine().handle_packet(packet, {}, star.now());
  star.run_for(20ms);
  spoke.engine().handle_packet(packet, {}, star.now());
  star.run_for(5ms);
  ASSERT_EQ(star.hub().delivered, 1U);

  star.hub().capture_changes = 0;
  star.policy.rules[0].exclude = true;
  star.reload();
  star.run_for(1us);
  EXPECT_LE(star.hub().capture_changes, 33U);
  EXPECT_FALSE(star.hub().engine().has_adopted());
  star.run_for(100ms);
  EXPECT_EQ(star.hub().delivered, 1U);
  EXPECT_EQ(star.hub().capture_changes, 1000U);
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

}  // namespace
}  // namespace fectun::test
