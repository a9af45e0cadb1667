// A counter says what happened to the call.

#include <gtest/gtest.h>

#include <utility>

#include "tests/support/call.h"

namespace fectun::test {
namespace {

TEST(Counters, AWriteThatFailsIsLostAtBothEnds) {
  for (const size_t size : {172, 3000}) {
    Connected bed;
    Call call(bed);
    for (const bool fails : {false, true, false}) {
      bed.host(1).device.fails_writes = fails;
      call.talk(1s, 20ms, size);
    }
    ASSERT_EQ(call.lost(), 50U);
    call.talk(3s, 20ms, size);
    const PeerStatus status = bed.host(1).status();
    const uint64_t lost = status.counters.packets_expected - status.counters.packets_delivered;
    EXPECT_EQ(lost, size == 172 ? 50U : 150U) << "a packet counts once for each piece";
    EXPECT_EQ(status.counters.packets_discarded, lost);
    EXPECT_EQ(status.flows.at(0).counters.lost_after_repair, lost);
    EXPECT_EQ(bed.host(0).status().flows.at(0).counters.lost_after_repair, lost);
  }
}

TEST(Counters, APacketThatIsHeldAndThenTooOldIsNeverDelivered) {
  Connected bed({.delivery = Delivery::kPaced});
  Call call(bed);
  call.talk(1s);
  const PeerStatus before = bed.host(1).status();
  EXPECT_EQ(before.packets_held, call.lost());
  EXPECT_EQ(before.counters.packets_delivered, 50 - call.lost());
  bed.host(1).frozen = true;
  bed.run_for(700ms);
  bed.host(1).frozen = false;
  bed.run_for(100ms);
  const PeerStatus after = bed.host(1).status();
  ASSERT_GE(call.lost(), 4U);
  EXPECT_EQ(after.packets_held, 0U);
  EXPECT_EQ(after.counters.packets_delivered, 50 - call.lost());
  EXPECT_EQ(after.flows.at(0).counters.lost_after_repair, call.lost());
}

TEST(Counters, ThePiecesOfAPacketThatIsNeverWholeAreAllLost) {
  Connected bed(scheme(Scheme::kNone));
  Call call(bed);
  call.talk(1s, 20ms, 3000);
  bed.filter = [dropped = false](const sim::Transit& transit) mutable {
    return transit.bytes.size() < 900 || std::exchange(dropped, true);
  };
  call.talk(1s, 20ms, 3000);
  ASSERT_EQ(call.lost(), 1U);
  const PeerStatus status = bed.host(1).status();
  EXPECT_EQ(status.counters.packets_expected - status.counters.packets_delivered, 3U);
  EXPECT_EQ(status.flows.at(0).counters.lost_after_repair, 3U);
}

// The kernel's queue may still hold packets of a flow that has just been released.
TEST(Counters, APacketOfAReleasedFlowIsBypassedOrCountedAsDropped) {
  Connected bed;
  Call call(bed);
  call.talk(1s);
  sim::Testbed::Host& host = bed.host(0);
  const auto take = [&] {
    if (!host.engine().handle_packet(call.header, {}, host.clock()))
      host.engine().drop_packet(call.header, host.clock());
  };
  host.policy.rules[0].exclude = true;
  host.reload();
  take();
  host.device.fails_writes = true;
  take();
  take();
  host.engine().drop_packet(call.header, host.clock());
  EXPECT_EQ(host.peer().counters().packets_bypassed, 1U);
  EXPECT_EQ(host.peer().counters().packets_dropped, 3U);

  host.device.fails_writes = false;
  host.policy.peers.clear();
  host.reload();
  const uint64_t bytes = bed.path_from(0).bytes_entered();
  take();
  EXPECT_EQ(bed.path_from(0).bytes_entered(), bytes + 200);
  bed.run_for(1min);
  host.engine().poll(host.clock());
  take();
  EXPECT_EQ(host.engine().status(host.clock()).orphaned_packets, 1U);
}

}  // namespace

}  // namespace fectun::test
