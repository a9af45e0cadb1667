// What the planner's parts learn of a path and of a flow.
#include <gtest/gtest.h>

#include <random>

#include "estimator/planner.h"

namespace fectun::estimator {
namespace {

constexpr Time kStart{1000s};

// Teaches it a datagram every 10 ms, and returns when the last one left.
template <typename IsLost>
Time teach(Risk& risk, int count, IsLost is_lost) {
  Time now = kStart;
  for (int index = 0; index < count; ++index) {
    now += 10ms;
    risk.on_settled(now, risk.situation(now), is_lost(index), 1, now);
  }
  return now;
}

TEST(Risks, RiseAtAClustersFirstLossAndFallAfterIt) {
  Risk risk;
  const Time now =
      teach(risk, 60000, [](int index) { return index % 3000 < 100 && index % 4 == 0; });
  EXPECT_LT(risk.in(risk.situation(now)), 0.003);
  risk.on_trouble(now);
  EXPECT_GT(risk.in(risk.situation(now + 10ms)), 0.05);
}

TEST(Risks, AreTheSameAtAnyTimeWhereLossesAreScattered) {
  Risk risk;
  std::mt19937 random(1);
  const Time now = teach(risk, 60000, [&](int) { return random() % 100 < 3; });
  risk.on_trouble(now);
  for (const Duration quiet : {10ms, 300ms, 600ms})
    EXPECT_NEAR(risk.in(risk.situation(now + quiet)), 0.03, 0.012) << quiet.count();
}

// Outages of 60 ms, each second. The far end is silent for as long, `lag` later.
double loss_read_from_silence(Duration lag) {
  Silences silences;
  LossPredictor predictor;
  const auto is_down = [](Time time) { return (time - kStart) % 1s >= 940ms; };
  Time now = kStart;
  for (; now < kStart + 30s + 980ms + lag; now += 10ms) {
    if (!is_down(now - lag)) silences.on_heard(!is_down(now - lag - 10ms), now);
    predictor.on_settled({now - 200ms, 0.06, false}, is_down(now - 200ms), false, silences, 1, now);
  }
  const Time sent = now - std::min<Duration>(lag, 90ms) - 10ms;
  return predictor.read({sent, 0.06, false}, false, silences, now).lost;
}

TEST(Silence, MeansLossOnlyWhereItHasBefore) {
  for (const Duration lag : {0ms, 40ms, 80ms})
    EXPECT_GT(loss_read_from_silence(lag), 0.7) << lag.count();
  EXPECT_LT(loss_read_from_silence(500ms), 0.1);
}

TEST(CodeRecords, BuyWhatPaysAtThePriceAndFitsTheCap) {
  CodeRecord record;
  for (int loss = 0; loss < 100; ++loss)
    record.add({Fate::kLost, false, loss % 10 < 6 ? 0b11U : 0b10U}, 2, 1);
  const std::array overheads{0.1, 0.5};
  const auto choice = [&](double risk, double cap) {
    return record.choose(overheads, {risk, 0.01, cap, false}, std::nullopt);
  };
  EXPECT_EQ(choice(0.001, 1), std::nullopt);
  EXPECT_EQ(choice(0.005, 1), 0U);
  EXPECT_EQ(choice(0.05, 1), 1U);
  EXPECT_EQ(choice(0.05, 0.4), 0U);
  EXPECT_NEAR(record.leaves(0), 0.4, 0.001);
}

TEST(CodeRecords, BuyNothingForLossesThatCopiesWereAskedFor) {
  CodeRecord record;
  for (int loss = 0; loss < 100; ++loss) record.add({Fate::kAskedFor, true, 0b1}, 1, 1);
  EXPECT_EQ(record.choose(std::array{0.1}, {0.2, 0.01, 1, true}, std::nullopt), std::nullopt);
}

TEST(Prices, RiseAsTheCapIsSpent) {
  double last = 0;
  for (const size_t repair : {0, 20, 50, 80, 99}) {
    OverheadMeter meter;
    Time now = kStart;
    for (; now < kStart + 20s; now += 10ms) {
      meter.add_payload(100, now);
      meter.add_repair(repair);
    }
    const double price = price_of_bytes(meter, 1, false, now);
    EXPECT_GT(price, last) << repair;
    EXPECT_EQ(price == kLeastPrice, repair == 0);
    last = price;
  }
}

TEST(FlowShapes, TellVideoFromAudio) {
  const auto is_video = [](Duration interval, int burst, size_t least, size_t most) {
    FlowShape shape;
    std::mt19937 random(1);
    for (int frame = 0; frame < 100; ++frame) {
      for (int packet = 0; packet < burst; ++packet)
        shape.on_packet(least + random() % (most - least + 1), kStart + frame * interval);
    }
    return shape.is_video();
  };
  EXPECT_FALSE(is_video(20ms, 1, 172, 172)) << "G.711";
  EXPECT_FALSE(is_video(20ms, 1, 40, 160)) << "Opus";
  EXPECT_FALSE(is_video(60ms, 3, 172, 172)) << "speech that a queue bunches";
  EXPECT_FALSE(is_video(5ms, 1, 1200, 1200)) << "raw audio";
  EXPECT_TRUE(is_video(33ms, 30, 1200, 1200)) << "frames";
  EXPECT_TRUE(is_video(8ms, 1, 500, 1200)) << "paced frames";
}

}  // namespace
}  // namespace fectun::estimator
