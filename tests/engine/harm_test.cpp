// The tunnel is left wherever it serves a call worse than the direct path.
#include <gtest/gtest.h>

#include "tests/support/proving.h"

namespace fectun::test {
namespace {

void delay_the_tunnel(Proving& bed, const std::function<Duration()>& extra) {
  bed.filter = [&bed, extra](sim::Transit& transit) {
    if (transit.bypassed || transit.from != 0) return true;
    bed.inject(transit, 10ms + extra());
    return false;
  };
}

TEST(Harm, ASlowerTunnelIsLeftWithinASecondAndRegainedLater) {
  for (const Duration extra : {45ms, 60ms, 150ms, 240ms, 600ms, 740ms, 760ms, 800ms, 1500ms}) {
    for (int phase = 0; phase < 15; ++phase) {
      Proving bed;
      Call call(bed);
      call.talk(2s + 20ms * phase);
      delay_the_tunnel(bed, [=] { return extra; });
      const Time slowed = bed.now();
      call.talk(30s);
      EXPECT_LT(last_sent(call, false), slowed + 1s) << extra.count();
      EXPECT_EQ(bed.cause(), BypassReason::kSlower) << extra.count();
      bed.filter = {};
      call.talk(11s);
      EXPECT_EQ(moves(call), 3) << extra.count();
      EXPECT_EQ(call.duplicates, 0U);
    }
  }
}

TEST(Harm, AQueueThatComesAndGoesDoesNotMakeItFlap) {
  Proving bed;
  delay_the_tunnel(bed, [&] { return bed.now().time_since_epoch() % 6s < 3s ? 0ms : 200ms; });
  Call call(bed);
  // With two classes, as bundled audio and video have.
  for (int i = 0; i < 50 * 600; ++i) {
    call.header.tos = i % 3 == 0 ? 0xb8 : 0x88;
    call.talk(20ms);
  }
  EXPECT_LE(moves(call), 14);
}

TEST(Harm, JitterThatBothPathsHaveIsNone) {
  Proving bed;
  for (const int from : {0, 1}) bed.path_from(from).options().jitter = 50ms;
  Call call(bed);
  call.talk(10min);
  EXPECT_EQ(moves(call), 1);
}

// Its losses come in runs that no repair can bridge.
TEST(Harm, ATunnelThatLosesTenPointsMoreIsNoticedWithinTenSecondsAndLeft) {
  for (uint64_t seed = 1; seed <= 40; ++seed) {
    Proving bed(seed, 70ms);
    const double common = seed % 2 == 0 ? 0 : 0.03;
    Time worse_from = kNever;
    bed.filter = [&](sim::Transit& transit) {
      const bool in_run = bed.now() > worse_from && (bed.now() - worse_from) % 2500ms < 250ms;
      return !bed.chance(common) && (transit.bypassed || transit.from != 0 || !in_run);
    };
    Call call(bed);
    call.talk(20s + 300ms * seed);
    worse_from = bed.now();
    call.talk(10s);
    EXPECT_TRUE(bed.cause() == BypassReason::kLossier || bed.host(0).status().congested) << seed;
    call.talk(4s);
    EXPECT_EQ(bed.cause(), BypassReason::kLossier) << seed;
    call.talk(10min);
    EXPECT_LT(call.lost(worse_from), call.packets.size() * (common + 0.012)) << seed;
    EXPECT_EQ(call.duplicates, 0U);
  }
}

// The share of each direction's packets that is lost, after the first 10 s of 70.
std::array<double, 2> lose_under_a_policer(uint64_t seed, double rate, bool with_daemons) {
  Proving bed(seed, 1ms);
  double credit = rate;
  Time last = bed.now();
  bed.filter = [&](sim::Transit& transit) {
    if (transit.from == 0) {
      credit =
          std::min(rate, credit + rate * to_seconds(bed.now() - std::exchange(last, bed.now())));
      const auto size = static_cast<double>(transit.wire_size());
      if (credit < size) return false;
      credit -= size;
    }
    return !bed.chance(0.05);
  };
  if (!with_daemons) bed.host(0).kill();
  Call out(bed);
  Call back(bed, 1);
  const Time counted = bed.now() + 10s;
  for (int i = 0; i < 3500; ++i) {
    back.send();
    out.talk(20ms);
  }
  bed.run_for(300ms);
  return {static_cast<double>(out.lost(counted)) / 3000,
          static_cast<double>(back.lost(counted)) / 3000};
}

TEST(Harm, APolicerCostsNextToNothingAtAnyRate) {
  constexpr int kRuns = 10;
  for (const double rate : {10500, 11500, 12000, 12500, 13000, 14000, 16000}) {
    std::array<double, 2> excess{};
    for (uint64_t seed = 1; seed <= kRuns; ++seed) {
      const auto with = lose_under_a_policer(seed, rate, true);
      const auto without = lose_under_a_policer(seed, rate, false);
      for (const int from : {0, 1}) excess[from] += (with[from] - without[from]) / kRuns;
    }
    EXPECT_LT(excess[0], 0.0075) << rate;
    EXPECT_LT(excess[1], 0.0075) << rate;
  }
}

// As on a radio link, which spares the small probes.
TEST(Harm, LossThatIsAllRepairedIsNone) {
  Proving bed(1, 2ms);
  bed.filter = [&](sim::Transit& transit) {
    return transit.bytes.size() < 172 || !bed.chance(0.1);
  };
  Call call(bed);
  call.talk(10min);
  EXPECT_EQ(moves(call), 1);
}

TEST(Harm, LossThatBothPathsHaveIsNone) {
  for (const double loss : {0.1, 0.2}) {
    Proving bed(1, 80ms);
    bed.filter = [&](sim::Transit&) { return !bed.chance(loss); };
    Call call(bed);
    call.talk(1h);
    EXPECT_LT(call.bypassed(), call.packets.size() / 25) << loss;
    EXPECT_LT(call.lost(), call.packets.size() * loss / 3) << loss;
  }
}

}  // namespace
}  // namespace fectun::test
