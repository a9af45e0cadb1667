// The simulator's own arithmetic, and the results that it pins on synthetic channels.
#include <gtest/gtest.h>

#include <cmath>
#include <numeric>

#include "sim/echo_log.h"
#include "sim/experiment.h"
#include "tests/support/call.h"

namespace fectun::sim {
namespace {

using namespace std::string_literals;

Result play(const Trace& trace, const Protection& protection, Duration round_trip = 20ms,
            Duration interval = 10ms) {
  return run(
      {.protection = protection, .path = test::one_way(round_trip / 2), .interval = interval},
      trace);
}

template <typename Parse = decltype(&parse_trace)>
std::string complaint(const std::string& content, Parse parse = parse_trace) {
  try {
    parse(content);
  } catch (const UserError& error) {
    return error.what();
  }
  return "none";
}

TEST(Traces, ReadTheSameHoweverTheyWereSaved) {
  for (const std::string& content : {"\0\1\1"s, "0\n1\n1\n"s, "0\r\n1\r\n1"s, "0\r1\r1\r"s,
                                     "\xef\xbb\xbf# lost\n 0 \n\n1,\n\"1.0\"\n"s}) {
    EXPECT_EQ(parse_trace(content), (Trace{0, 1, 1})) << printable(content);
  }
}

TEST(Traces, HaveTheirFaultsNamed) {
  EXPECT_TRUE(complaint("").starts_with("it is empty"));
  for (const std::string& wide : {"\xff\xfe#\0\n\0"s, "\0#\0\n"s})
    EXPECT_TRUE(complaint(wide).ends_with("save it as UTF-8")) << printable(wide);
  EXPECT_TRUE(complaint("\n\n").starts_with("it is empty"));
  EXPECT_TRUE(complaint("0\n1\n2\n").starts_with("line 3 is \"2\""));
  EXPECT_TRUE(complaint("\0\0\1\0\0\7"s).starts_with("the byte at offset 5 is 7"));
}

TEST(Videos, ReadTheSameHoweverTheyWereSaved) {
  for (const char* content :
       {"0 2500\n33.5 10\n", "\xef\xbb\xbf# ms, bytes\r\n0,2500,\r\n33.50;10.0",
        "\"0\",\"2500\"\n\n 33.5\t1e1\n"}) {
    EXPECT_EQ(parse_video(content), (std::vector<MediaFrame>{{0ms, 2500}, {33500us, 10}}));
  }
}

TEST(Videos, HaveTheirFaultsNamed) {
  for (const auto& [content, words] :
       {std::pair("", "no frames"), std::pair("5 100\n5 100", "two times"),
        std::pair("0 1\n33", "line 2 is \"33\", but each line"), std::pair("0 1 2", "each line"),
        std::pair("0 nan", "each line"), std::pair("9 1\n8 1", "before that of"),
        std::pair("-1 1", "video's start"), std::pair("0 0", "whole number"),
        std::pair("0 1.5", "whole number"), std::pair("0 1e9", "16 MiB")}) {
    const std::string fault = complaint(content, parse_video);
    EXPECT_NE(fault.find(words), std::string::npos) << fault;
  }
}

TEST(Videos, AreCutIntoEqualPacketsAndRepeated) {
  const Schedule schedule({{100ms, 2402}, {130ms, 1200}, {180ms, 1}}, 1200);
  std::vector<size_t> sizes(6);
  for (uint64_t packet = 0; packet < 6; ++packet) sizes[packet] = schedule.size_of(packet);
  EXPECT_EQ(sizes, (std::vector<size_t>{800, 801, 801, 1200, 4, 800}));
  EXPECT_EQ(schedule.time(4), 150ms);
  EXPECT_EQ(schedule.round_of(8), 4U);
  EXPECT_EQ(schedule.rounds_before(150ms), 4U);
  EXPECT_EQ(schedule.rounds_before(151ms), 5U);
}

TEST(Videos, BreakWithAnyOfAFramesPackets) {
  const Result result = run({.protection = test::scheme(Scheme::kNone),
                             .path = {.packet_loss = 0.05},
                             .video = {{0ms, 4800}, {20ms, 4800}}},
                            Trace(10000));
  EXPECT_EQ(std::pair(result.frames, result.packets), std::pair(uint64_t{5000}, uint64_t{20000}));
  for (const double loss : {result.loss, result.raw_loss}) EXPECT_NEAR(loss, 0.05, 0.005);
  for (const double loss : {result.frame_loss, result.raw_frame_loss})
    EXPECT_NEAR(loss, 1 - std::pow(0.95, 4), 0.02);
  EXPECT_EQ(result.floor, 0);
}

TEST(Channels, HaveTheLossThatTheyAreGiven) {
  const auto mean = [](const ChannelOptions& options) {
    const Trace trace = generate_trace(options);
    return std::accumulate(trace.begin(), trace.end(), 0.0) / static_cast<double>(trace.size());
  };
  EXPECT_NEAR(mean({.name = "independent", .duration = 1h, .loss = 0.05}), 0.05, 0.002);
  EXPECT_NEAR(mean({.name = "gilbert-elliott", .duration = 1h, .loss = 0.05}), 0.05, 0.004);
  // Half the time, a burst of 5 / 0.99 slots follows every 200 good ones.
  EXPECT_NEAR(mean({.name = "fritchman", .duration = 1h, .epsilon = 0}), 0.5 * 5.05 / 205.05,
              0.001);
}

TEST(Metrics, MatchWhatCanBeWorkedOutByHand) {
  Trace trace(2000);
  std::fill_n(&trace[100], 3, 1);
  for (const size_t start : {1200, 1600}) std::fill_n(&trace[start], 55, 1);
  const Result result = play(trace, test::fixed(3, 1));
  EXPECT_DOUBLE_EQ(result.raw_loss, 113.0 / 2000);
  EXPECT_DOUBLE_EQ(result.floor, 90.0 / 2000);
  EXPECT_DOUBLE_EQ(result.loss, 110.0 / 2000);
  EXPECT_DOUBLE_EQ(result.low_fidelity, 0.5);
  EXPECT_NEAR(result.redundancy, 3.0 / 13, 0.002);
  EXPECT_NEAR(result.overhead, 3.0 * 31 / 300, 0.005);
  EXPECT_EQ(result.copy_overhead, 0);
  const Result copied = play(trace, {});
  EXPECT_DOUBLE_EQ(copied.loss, result.floor);
  EXPECT_GE(copied.copy_overhead, 23.0 / 2000);
}

TEST(Schemes, SendNothingExtraOnACleanPath) {
  for (const Scheme scheme : {Scheme::kConservative, Scheme::kAdaptive, Scheme::kAuto}) {
    const Result result = play(Trace(2000), test::scheme(scheme));
    EXPECT_EQ(result.loss + result.overhead, 0) << name_of(scheme);
  }
}

TEST(Schemes, AutoLosesNoMoreThanAdaptiveAtAnyRoundTrip) {
  const Trace trace =
      generate_trace({.name = "gilbert-elliott", .duration = 60s, .loss = 0.05, .burst = 5});
  for (const Duration round_trip : {20ms, 60ms, 100ms, 200ms}) {
    for (const Duration interval : {10ms, 20ms}) {
      const Result adaptive = play(trace, test::scheme(Scheme::kAdaptive), round_trip, interval);
      EXPECT_LT(adaptive.loss, 0.7 * adaptive.raw_loss);
      EXPECT_LE(play(trace, {}, round_trip, interval).loss, adaptive.loss)
          << round_trip.count() << ' ' << interval.count();
    }
  }
}

TEST(Schemes, AutoStaysWellAheadOfParityWhereTheRoundTripNearsTheBudget) {
  const Trace trace =
      generate_trace({.name = "gilbert-elliott", .duration = 120s, .loss = 0.2, .burst = 4});
  const double adaptive = play(trace, test::scheme(Scheme::kAdaptive), 100ms, 20ms).loss;
  for (const Duration round_trip : {85ms, 90ms, 95ms, 99ms, 100ms})
    EXPECT_LE(play(trace, {}, round_trip, 20ms).loss, 0.7 * adaptive) << round_trip.count();
}

TEST(Schemes, AutoIsAsGoodAsAnyFixedCodeOfNoMoreBytes) {
  for (const char* name : {"independent", "gilbert-elliott", "fritchman"}) {
    const Trace trace = generate_trace({.name = name, .duration = 60s});
    const Result automatic = play(trace, {});
    EXPECT_LE(automatic.loss, automatic.floor + 0.001)
        << name << ": no code can lose less than the floor";
    EXPECT_LE(automatic.overhead, 0.15) << name;
  }
}

// Outages take so much of the time that max_overhead cannot pay for every copy.
TEST(Schemes, AutoSpendsATightCapWellThoughItsTimersFireLate) {
  const Trace trace =
      generate_trace({.name = "gilbert-elliott", .duration = 60s, .loss = 0.5, .burst = 30});
  const Result exact = play(trace, {}, 20ms, 20ms);
  EXPECT_LT(exact.loss, 1.1 * exact.floor);

  test::Connected bed;
  for (int side = 0; side < 2; ++side) {
    bed.host(side).timer_lateness = 100us;
    bed.path_from(side).play(trace, bed.now() - kSlot / 2);
  }
  test::Call call(bed);
  call.talk(60s);
  bed.run_for(1s);
  EXPECT_NEAR(static_cast<double>(call.lost()) / 3000, exact.loss, 0.002);
  const auto resent = static_cast<double>(bed.host(0).peer().counters().resent_bytes);
  EXPECT_NEAR(resent / (3000 * 172), exact.overhead, 0.02);
}

TEST(Schemes, AutoDoesNotMistakeJitterForLoss) {
  for (const Duration interval : {10ms, 20ms}) {
    const Result result =
        run({.protection = {}, .path = {.jitter = 30ms}, .interval = interval}, Trace(6000));
    EXPECT_EQ(result.loss, 0);
    EXPECT_LT(result.overhead, 0.05);
  }
}

TEST(Schemes, RepairsLeaveEarlyEnoughToOutrunJitter) {
  const Trace trace =
      generate_trace({.name = "gilbert-elliott", .duration = 120s, .loss = 0.05, .burst = 3});
  for (const Duration delay : {25ms, 100ms}) {
    const Result result =
        run({.protection = {}, .path = {.delay = delay, .jitter = 30ms}, .interval = 20ms}, trace);
    EXPECT_LT(result.loss, 0.55 * result.raw_loss) << delay.count();
  }
}

TEST(Schemes, HoldingPacketsUnderJitterMakesFewOfThemLate) {
  const Trace trace = generate_trace({.name = "gilbert-elliott", .duration = 600s, .loss = 0.05});
  for (const Delivery delivery : {Delivery::kOrdered, Delivery::kPaced, Delivery::kAuto}) {
    const Result result =
        run({.protection = test::fixed(3, 1, delivery), .path = {.jitter = 30ms}, .interval = 20ms},
            trace);
    EXPECT_LT(result.loss, result.raw_loss + 0.005) << name_of(delivery);
  }
}

TEST(Congestion, AutoAndAdaptiveBackOffAtAFullBottleneck) {
  Experiment experiment{.protection = {}, .path = {}, .flows = 50};
  const double rate = unprotected_rate(experiment);
  const Trace trace(3000);
  for (const double fill : {0.9, 1.0, 1.1}) {
    experiment.path.bits_per_second = rate / fill;
    experiment.protection.scheme = Scheme::kNone;
    const double unprotected = run(experiment, trace).loss;
    EXPECT_EQ(unprotected > 0.05, fill > 1);
    for (const Scheme scheme : {Scheme::kAdaptive, Scheme::kAuto}) {
      experiment.protection.scheme = scheme;
      // Parity cannot repair a full queue's drops, so each of adaptive's trials is a pure cost.
      const double allowed = scheme == Scheme::kAuto ? 0.005 : 0.01;
      EXPECT_LE(run(experiment, trace).loss, unprotected + allowed)
          << name_of(scheme) << ' ' << fill;
    }
  }
}

// Its few datagrams give each trial little to go by.
TEST(Congestion, OneCallOnALongPathBacksOffToo) {
  Experiment experiment{
      .protection = {}, .path = test::one_way(80ms), .interval = 20ms, .size = 172};
  experiment.path.bits_per_second = unprotected_rate(experiment) / 1.1;
  const double automatic = run(experiment, Trace(20000)).loss;
  experiment.protection.scheme = Scheme::kNone;
  EXPECT_LT(automatic, run(experiment, Trace(20000)).loss + 0.02);
}

TEST(Congestion, EcnMarksSilenceParityBeforeTheQueueOverflows) {
  test::Connected bed(test::scheme(Scheme::kAdaptive));
  test::Call call(bed);
  bool marking = false;
  bed.filter = [&](Transit& transit) {
    if (marking && (transit.tos & kEcnMask) != 0) transit.tos |= kEcnCongested;
    return transit.from == 1 || call.packets.size() % 20 != 0;
  };
  call.talk(20s);
  ASSERT_TRUE(bed.host(0).peer().first_code().protects());
  marking = true;
  call.talk(1s);
  EXPECT_FALSE(bed.host(0).peer().first_code().protects());
  marking = false;
  call.talk(10s);
  EXPECT_TRUE(bed.host(0).peer().first_code().protects());
}

TEST(Congestion, SomeoneElsesQueueDoesNotEndProtection) {
  const Result result = run(
      {.protection = {}, .path = {.bits_per_second = 2e7, .queue = 30ms, .cross_traffic = 1.05}},
      Trace(12000));
  EXPECT_GT(result.raw_loss, 0.02);
  EXPECT_LT(result.loss, 0.6 * result.raw_loss);
}

TEST(EchoLog, TellsTheDirectionsApartThoughTheClocksDifferAndDrift) {
  const auto out = [](size_t slot) { return slot % 1000 == 500 ? 300ms : 20ms; };
  const auto back = [](size_t slot) { return slot % 7 == 0 ? 45ms : 20ms; };
  std::vector<Echoed> log;
  for (size_t slot = 0; slot < 60'001; ++slot) {
    const Duration sent = kSlot * static_cast<int64_t>(slot);
    Echoed& each = log.emplace_back(Echoed{sent, slot % 100 != 10 && slot / 50 != 41});
    if (!each.arrived || slot % 20 == 5) continue;
    each.far_time = 1h + sent + sent / 20'000 + out(slot);
    each.returned = sent + out(slot) + back(slot);
  }
  const Recording outward = parse_recording(format_recording(recording_of(log, Direction::kOut)));
  const Recording inward = recording_of(log, Direction::kBack);
  for (size_t slot = 0; slot < log.size(); ++slot) {
    ASSERT_EQ(outward.lost[slot] == 0, log[slot].arrived) << slot;
    ASSERT_EQ(inward.lost[slot] != 0, slot % 20 == 5 || slot / 50 == 41) << slot;
    if (!log[slot].returned) continue;
    ASSERT_LE(std::chrono::abs(outward.delays[slot] - out(slot)), 2ms) << slot;
    ASSERT_LE(std::chrono::abs(inward.delays[slot] - back(slot)), 2ms) << slot;
  }
  EXPECT_NEAR(bad_share(log, Direction::kOut), 0.0118, 0.0001);
  EXPECT_NEAR(bad_share(log, Direction::kBack), 0.0505, 0.0001);
}

}  // namespace
}  // namespace fectun::sim
