// What `auto` and `adaptive` make of paths too long to ask on.
#include <gtest/gtest.h>

#include <filesystem>

#include "sim/experiment.h"
#include "tests/support/call.h"
#include "tests/support/public_data.h"

namespace fectun::sim {
namespace {

TEST(LongPaths, AutoIsAsGoodAsAnyFixedCodeOfNoMoreBytes) {
  for (const char* name : {"independent", "gilbert-elliott", "fritchman"}) {
    const Trace trace = generate_trace({.name = name, .duration = 120s});
    Experiment experiment{.protection = {}, .path = test::one_way(100ms)};
    const Result automatic = run(experiment, trace);
    EXPECT_LT(automatic.loss, 0.25 * automatic.raw_loss) << name;
    for (const fec::Code& code : fec::codes_with_delay(10)) {
      if (code.overhead() > automatic.overhead) continue;
      experiment.protection = test::fixed(code.burst, code.random);
      EXPECT_LE(automatic.loss, run(experiment, trace).loss + 0.001) << name << ' ' << code.burst;
    }
  }
}

// The far end's silence then says nothing, so only the streaming codes are cheap.
TEST(LongPaths, ScatteredLossOfOneDirectionGetsParity) {
  test::Connected bed({}, 100ms);
  Dice dice(1);
  bed.filter = [&](Transit& transit) { return transit.from == 1 || !dice.chance(0.03); };
  test::Call call(bed);
  call.talk(120s, 10ms);
  bed.run_for(1s);
  const PeerCounters& sent = bed.host(0).peer().counters();
  EXPECT_LT(call.lost(), 12000 * 0.03 / 5);
  EXPECT_GT(sent.parity_bytes_sent, 4 * sent.resent_bytes);
  EXPECT_LT(sent.parity_bytes_sent + sent.resent_bytes, sent.payload_bytes_sent / 2);
}

TEST(LongPaths, ANewCallStartsWithWhatTheLastOneLearnt) {
  test::Connected bed(test::scheme(Scheme::kAdaptive), 100ms);
  Dice dice(1);
  bed.filter = [&](Transit& transit) { return transit.from == 1 || !dice.chance(0.03); };
  test::Call first(bed);
  first.talk(30s);
  bed.run_for(1s);
  const PeerCounters& sent = bed.host(0).peer().counters();
  const uint64_t before = sent.parity_bytes_sent;
  bed.filter = {};
  test::Call second(bed, 0, 10002);
  second.talk(500ms);
  EXPECT_GT(sent.parity_bytes_sent, before) << "though it has lost nothing itself";
}

TEST(LongPaths, SpendingEndsSoonAfterALoneCluster) {
  Trace trace(12000);
  for (size_t slot = 1000; slot < 1500; slot += 50) std::fill_n(&trace[slot], 6, 1);
  const Result result = run({.protection = {}, .path = test::one_way(100ms)}, trace);
  EXPECT_LE(result.loss, 0.25 * result.raw_loss);
  EXPECT_LT(result.overhead, 0.06) << "one copy of each packet in the cluster would be 0.04";
}

TEST(LongPaths, OutagesOf60MsAreRepairedToThePacket) {
  Trace trace(1200);
  for (size_t slot = 50; slot < trace.size(); slot += 100) std::fill_n(&trace[slot], 6, 1);
  for (const Scheme scheme : {Scheme::kConservative, Scheme::kAuto}) {
    const Result result = run({.protection = test::scheme(scheme, kUnlimited),
                               .path = test::one_way(80ms),
                               .interval = 20ms},
                              trace);
    EXPECT_EQ(std::count(result.residual.begin() + 100, result.residual.end(), 1), 0)
        << name_of(scheme);
  }
}

TEST(LongPaths, RecordedWifiLosesLittleForFewBytes) {
  const std::string file = trace_path("wifi-60.bin");
  if (!std::filesystem::exists(file))
    GTEST_SKIP() << "FECTUN_TRACES names no folder with the traces";
  Trace trace = read_trace(file);
  trace.resize(90000);
  const Result result = run({.protection = {}, .path = test::one_way(100ms)}, trace);
  EXPECT_LT(result.loss, 1.6 * result.floor);
  EXPECT_LT(result.overhead, 0.2);
}

}  // namespace
}  // namespace fectun::sim
