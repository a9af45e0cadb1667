// Thousands of short flows on protected ports must leave room for a call.
#include <gtest/gtest.h>

#include "tests/support/proving.h"

namespace fectun::test {
namespace {

TEST(Strays, DoNotCrowdOutACall) {
  for (const int limited : {0, 1}) {
    Proving bed(1, 10ms, [&](Proving& hosts) { hosts.host(limited).policy.max_flows = 500; });
    Call earlier(bed, 0, 10002);
    Call call(bed);
    UdpPacket stray = call.header;
    stray.key.destination.port = 20000;
    const auto scatter = [&] {
      for (int i = 0; i < 20; ++i, ++stray.key.destination.port) bed.host(0).send(stray);
    };
    for (int i = 0; i < 200; ++i) {
      scatter();
      if (i >= 100) call.send();
      earlier.talk(20ms);
    }
    bed.run_for(100ms);
    for (const Call* each : {&earlier, &call}) {
      EXPECT_LE(each->bypassed(), 4U);
      EXPECT_EQ(each->lost() + each->duplicates, 0U);
    }
    EXPECT_LT(bed.host(0).peer().counters().probes_sent, 40U);
  }
}

}  // namespace
}  // namespace fectun::test
