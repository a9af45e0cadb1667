// Only plain RTP is probed before the far daemon has seen the flow itself.

#include <gtest/gtest.h>

#include "tests/support/proving.h"

namespace fectun::test {
namespace {

using Kind = FlowKind::State;
using Packets = std::vector<std::vector<uint8_t>>;

Kind kind_of(Packets packets) {
  FlowKind kind;
  for (std::vector<uint8_t>& packet : packets) {
    packet.resize(40, 'f');
    kind.on_packet(packet);
  }
  return kind.state();
}

TEST(FlowKind, IsPlainRtpOnlyIfTwoPacketsAgree) {
  EXPECT_EQ(kind_of({{0x80, 0, 0, 1}}), Kind::kUnknown);
  EXPECT_EQ(kind_of({{0x80, 0, 0xff, 0xff}, {0x80, 0x88, 0, 3}}), Kind::kPlainRtp);
  EXPECT_EQ(kind_of({{0x81, 200, 0, 12}}), Kind::kPlainRtp) << "RTCP";
  EXPECT_EQ(kind_of({{0, 1, 40}}), Kind::kOther) << "T.38";
  EXPECT_EQ(kind_of({{0x80, 0, 40}, {0x80, 1, 40}, {0x80, 2, 40}, {0x80, 200, 40}}), Kind::kOther)
      << "a long fax";
  EXPECT_EQ(kind_of({{1, 1, 0, 20}, {0x80, 0, 0, 1}, {0x80, 0, 0, 2}}), Kind::kOther) << "ICE";
  EXPECT_EQ(kind_of({{0x90, 111, 0, 1}, {0x90, 111, 0, 2}}), Kind::kOther) << "WebRTC";
}

// What goes directly to port 4000 ends at a host beside the peer's.
void add_neighbour(Proving& bed, size_t& probes) {
  bed.filter = [&probes](sim::Transit& transit) {
    if (!transit.bypassed || transit.key.destination.port != 4000) return true;
    probes += is_probe(transit) ? 1 : 0;
    return false;
  };
}

TEST(UncaughtProbes, NoneReachesANeighboursFaxThoughOursIsAlike) {
  Proving bed;
  size_t probes = 0;
  Call own(bed);
  UdpPacket alike = own.header;
  alike.key.destination.port = 4000;
  add_neighbour(bed, probes);
  own.is_rtp = false;
  for (int i = 0; i < 50 * 120; ++i, bed.run_for(20ms)) {
    own.send();
    alike.payload = own.header.payload;
    bed.host(0).send(alike);
  }
  EXPECT_EQ(probes + own.probes, 0U);
  EXPECT_EQ(moves(own), 1);
  EXPECT_EQ(bed.cause(), BypassReason::kUnanswered);
}

TEST(UncaughtProbes, AFaxIsProtectedWithinASecondWhicheverPortsChange) {
  for (uint64_t seed = 0; seed < 80; ++seed) {
    Proving bed(seed, 5ms * (seed % 9));
    Call call(bed);
    call.is_rtp = false;
    const bool changes_both = seed % 4 == 3;
    UdpPacket fax = call.header;
    if (seed % 4 >= 2) fax.key.destination.port = 12000;
    bed.filter = [&](sim::Transit& transit) {
      if (transit.bypassed && seed % 2 == 1) transit.key.source.port = 31000;
      if (transit.bypassed) transit.key.destination.port = 10000;
      return changes_both || !bed.chance(0.05);
    };
    for (uint8_t frame = 0; frame < 50; ++frame, bed.run_for(20ms)) {
      const std::array<uint8_t, 8> payload{0, frame, 40};
      fax.payload = payload;
      bed.host(0).send(fax);
    }
    EXPECT_TRUE(bed.host(0).device.takes(fax.key)) << seed;
    EXPECT_EQ(call.probes, 0U);
  }
}

TEST(UncaughtProbes, StopWithTheLapseOfAFaxWhoseAddressHasMoved) {
  Proving bed;
  Call call(bed, 0, 4000);
  call.is_rtp = false;
  call.talk(2s);
  size_t probes = 0;
  add_neighbour(bed, probes);
  call.talk(2s);
  EXPECT_FALSE(bed.host(0).device.takes(call.header.key));
  probes = 0;
  call.talk(60s);
  EXPECT_EQ(probes, 0U);
}

TEST(UncaughtProbes, APathThatDropsThemIsToldFromANeighbour) {
  for (const bool is_rtp : {true, false}) {
    Proving bed;
    bed.filter = [](sim::Transit& transit) { return !is_probe(transit); };
    Call call(bed);
    call.is_rtp = is_rtp;
    call.talk(3s);
    EXPECT_EQ(bed.cause(), BypassReason::kFiltered);
    bed.run_for(10s);
    EXPECT_FALSE(bed.host(1).device.listens_for(call.header));
  }
}

}  // namespace
}  // namespace fectun::test
