// Paths that drop or mangle ECN marks, from the start or from the middle of a call.
#include <gtest/gtest.h>

#include "tests/support/call.h"

namespace fectun::test {
namespace {

enum class EcnFault : uint8_t { kNone, kDrops, kClears, kChanges, kCongests };

struct Outcome {
  size_t marked = 0;  // in the last ten seconds
  size_t lost = 0;
};

// Every twentieth packet is lost, so there is always repair to mark.
Outcome call_through(EcnFault fault, Scheme scheme_used, Duration sound_for) {
  Connected bed(scheme(scheme_used));
  Call call(bed);
  const Time broken = bed.now() + sound_for;
  const Time settled = broken + 20s;
  Outcome outcome;
  bed.filter = [&](sim::Transit& transit) {
    if (transit.from == 1) return true;
    const bool marked = (transit.tos & kEcnMask) != 0;
    if (marked && bed.now() >= settled) ++outcome.marked;
    if (marked && bed.now() >= broken) {
      if (fault == EcnFault::kDrops) return false;
      if (fault == EcnFault::kClears) transit.tos &= ~kEcnMask;
      if (fault == EcnFault::kChanges) transit.tos ^= kEcnMask;
      if (fault == EcnFault::kCongests) transit.tos |= kEcnCongested;
    }
    return call.packets.size() % 20 != 0;
  };
  call.talk(sound_for + 30s);
  bed.filter = {};
  call.talk(1s);
  bed.run_for(1s);
  outcome.lost = call.lost(settled);
  return outcome;
}

TEST(Ecn, MarkingStopsOnAPathThatDropsOrManglesItAndRepairGoesOn) {
  for (const Scheme each : {Scheme::kAuto, Scheme::kAdaptive}) {
    EXPECT_GE(call_through(EcnFault::kNone, each, 0s).marked, 20U);
    for (const EcnFault fault :
         {EcnFault::kDrops, EcnFault::kClears, EcnFault::kChanges, EcnFault::kCongests}) {
      for (const Duration sound_for : {0s, 10s}) {
        SCOPED_TRACE(testing::Message() << name_of(each) << ", fault " << static_cast<int>(fault)
                                        << " after " << to_seconds(sound_for));
        const Outcome outcome = call_through(fault, each, sound_for);
        EXPECT_EQ(outcome.marked, 0U);
        EXPECT_EQ(outcome.lost, 0U);
      }
    }
  }
}

TEST(Ecn, ACleanCallSendsNoMarkAtAll) {
  Connected bed;
  bed.filter = [](sim::Transit& transit) {
    EXPECT_EQ(transit.tos & kEcnMask, 0);
    return true;
  };
  Call(bed).talk(10s);
}

}  // namespace
}  // namespace fectun::test
