// Reloads, ends that disagree, and limits.
#include <gtest/gtest.h>

#include "tests/support/call.h"

namespace fectun::test {
namespace {

TEST(Reload, ChangesRulesNamesAndBudgetsWithoutLosingAPacket) {
  Connected bed;
  Call call(bed);
  for (const Protection& protection : {fixed(2, 1, Delivery::kPaced), Protection{.budget = 40ms},
                                       fixed(1, 1, Delivery::kImmediate)}) {
    for (int side = 0; side < 2; ++side) {
      call.talk(500ms);
      bed.host(side).policy.rules[0].protection = protection;
      bed.host(side).policy.peers[0].name += "x";
      bed.host(side).reload();
    }
  }
  call.talk(2s);
  EXPECT_EQ(call.lost() + call.bypassed() + call.duplicates + call.out_of_order, 0U);
  EXPECT_EQ(bed.host(0).peer().first_code(), (fec::Code{5, 1, 1}));
  EXPECT_EQ(bed.host(0).status().flows[0].disagreement(), "");
}

TEST(Reload, ReplacesAKeyWithoutAGap) {
  for (int side = 0; side < 2; ++side) {
    Connected bed;
    Call call(bed);
    sim::Testbed::Host& other = bed.host(1 - side);
    const KeyPair fresh = generate_key_pair(seeded_random(99));
    other.policy.peers[0].public_keys.push_back(fresh.public_key);
    other.reload();
    call.talk(500ms);
    bed.host(side).identity = fresh;
    bed.host(side).reload();
    call.talk(500ms);
    other.policy.peers[0].public_keys = {fresh.public_key};
    other.reload();
    call.talk(5s);
    EXPECT_EQ(call.lost() + call.bypassed(), 0U);
    EXPECT_EQ(other.peer().counters().handshakes, 2U);
  }
}

TEST(Reload, ARevokedKeyDeliversNothingMore) {
  Connected bed;
  Call call(bed);
  call.talk(1s);
  bed.host(1).policy.peers[0].public_keys = {generate_key_pair(seeded_random(99)).public_key};
  bed.host(1).reload();
  const Time revoked = bed.now();
  call.talk(5s);
  EXPECT_EQ(call.bypassed(revoked) + call.lost(revoked), 250U);
  EXPECT_LE(call.lost(), 1U);
}

TEST(Disagreement, ARefusedFlowTakesTheDirectPathWholeAndIsProtectedOnceAllowed) {
  Connected bed({}, 50ms);
  Call call(bed);
  for (int round = 0; round < 2; ++round) {
    bed.host(1).policy.rules[0].ports = {{5004, 5004}};
    bed.host(1).reload();
    const Time refused = bed.now();
    call.talk(3s);
    EXPECT_GE(call.bypassed(refused), 147U);
    EXPECT_EQ(bed.host(0).status().flows[0].verdict, wire::Verdict::kNotInPolicy);
    EXPECT_TRUE(bed.host(1).status().last_refusal);
    bed.host(1).policy.rules[0].ports.clear();
    bed.host(1).reload();
    const Time allowed = bed.now();
    call.talk(6s);
    EXPECT_EQ(call.bypassed(allowed + 5200ms), 0U);
  }
  bed.run_for(1s);
  EXPECT_EQ(call.lost() + call.duplicates, 0U);
}

TEST(Disagreement, AllowingAFlowWhileItsRefusalIsOnItsWayDoublesNothing) {
  Connected bed({}, 100ms);
  Call call(bed);
  for (const PortRange ports : {PortRange{5004, 5004}, PortRange{1, 65535}}) {
    bed.host(1).policy.rules[0].ports = {ports};
    bed.host(1).reload();
    call.talk(140ms);
  }
  call.talk(3s);
  bed.run_for(1s);
  EXPECT_EQ(call.lost() + call.duplicates + call.bypassed(bed.now() - 2s), 0U);
}

TEST(Disagreement, TheSmallerBudgetHoldsAndBothEndsSaySo) {
  Connected bed(fixed(2, 1));
  bed.host(1).policy.rules[0].protection.budget = 60ms;
  bed.host(1).reload();
  Call(bed).talk(1s);
  EXPECT_EQ(bed.host(0).peer().first_code().delay, 3);
  EXPECT_EQ(bed.host(0).status().flows[0].disagreement(), "budget is 100ms here, 60ms there");
  EXPECT_EQ(bed.host(1).status().flows[0].disagreement(), "budget is 60ms here, 100ms there");
}

TEST(Limits, AFlowPastEitherEndsLimitStillGetsThrough) {
  for (int side = 0; side < 2; ++side) {
    Connected bed;
    bed.host(side).policy.max_flows = 1;
    bed.host(side).reload();
    int warnings = 0;
    bed.host(side).on_log = [&](Severity, std::string_view) { ++warnings; };
    Call first(bed, 0, 10000);
    Call second(static_cast<sim::Testbed&>(bed), 0, 10002);
    for (int i = 0; i < 100; ++i) {
      first.send();
      second.talk(20ms);
    }
    EXPECT_EQ(first.lost() + first.bypassed() + second.lost() + second.duplicates, 0U);
    EXPECT_EQ(second.bypassed(), 100U);
    EXPECT_GT(bed.host(side).peer().counters().over_limit, 0U);
    EXPECT_EQ(warnings, 1);
  }
}

}  // namespace
}  // namespace fectun::test
