#include "estimator/link_choice.h"

#include <gtest/gtest.h>

#include <array>

namespace fectun::estimator {
namespace {

using namespace std::chrono_literals;

LinkView healthy(uint8_t id, Duration round_trip, bool metered = false) {
  return {id, id, 0, true, true, metered, false, round_trip, 0ms, round_trip};
}

TEST(LinkQuality, ASpikeOfSecondsHardlyMovesWhatIsUsualButANewRouteDoes) {
  LinkQuality quality;
  const auto feed = [&](Duration round_trip, Duration duration) {
    for (Duration time{}; time < duration; time += 20ms) quality.on_round_trip(round_trip, 20ms);
  };
  feed(40ms, 5s);
  feed(900ms, 5s);
  EXPECT_TRUE(quality.is_failing());
  EXPECT_LT(quality.round_trip(), 45ms);
  feed(90ms, 15s);
  EXPECT_FALSE(quality.is_failing());
  EXPECT_EQ(quality.round_trip(), 90ms);
}

TEST(LinkQuality, AnOutageIsNotHeldAgainstALinkButScatteredLossIs) {
  LinkQuality quality;
  for (int datagram = 0; datagram < 2000; ++datagram) quality.on_datagram(datagram >= 1000);
  EXPECT_LT(quality.loss(), 0.01);
  EXPECT_FALSE(quality.is_failing());
  for (int datagram = 0; datagram < 6000; ++datagram) quality.on_datagram(datagram % 2 == 0);
  EXPECT_GT(quality.loss(), 0.4);
  EXPECT_TRUE(quality.is_failing());
}

TEST(LinkChoice, ALinkThatKeepsRelapsingIsTrustedEverLater) {
  std::array links{healthy(0, 20ms), healthy(1, 60ms, true)};
  LinkChoice choice;
  Time now{};
  const auto time_until_carrier_is = [&](uint8_t id) {
    const Time start = now;
    for (choice.update(links, now); choice.active() != id; choice.update(links, now)) now += 10ms;
    return now - start;
  };
  for (const Duration probation : {300ms, 600ms, 1200ms}) {
    links[0].answering = false;
    EXPECT_EQ(time_until_carrier_is(1), 350ms);
    links[0].answering = true;
    EXPECT_EQ(time_until_carrier_is(0), probation);
    EXPECT_EQ(choice.normal(), 0);
  }
}

TEST(LinkChoice, TheSpareSharesNoLinkWithTheCarrierIfItCan) {
  std::array links{healthy(0, 20ms), healthy(1, 20ms), healthy(2, 80ms, true)};
  links[1].here = 0;
  LinkChoice choice;
  choice.update(links, Time(0s));
  EXPECT_EQ(choice.backup(), 2);
}

TEST(LinkChoice, AStandInIsDoubtedOnlyIfItsAcksComeTooLateForACopy) {
  for (const Duration round_trip : {60ms, 160ms}) {
    std::array links{healthy(0, 40ms), healthy(1, round_trip)};
    LinkChoice choice;
    choice.update(links, Time(0s));
    EXPECT_FALSE(choice.doubts(links[0], links[1], 100ms, Time(2s)));
    links[0].answering = false;
    for (const Time now : {Time(2s), Time(3s)}) choice.update(links, now);
    ASSERT_EQ(choice.active(), 1);
    EXPECT_EQ(choice.doubts(links[1], links[0], 100ms, Time(4s)), round_trip > 100ms);
  }
}

TEST(Patience, AMeteredSpareIsAskedAsLateAsCanStillHelp) {
  EXPECT_EQ(patience(healthy(0, 20ms), healthy(1, 60ms), 0ms, 100ms), 24ms);
  EXPECT_EQ(patience(healthy(0, 20ms), healthy(1, 60ms, true), 0ms, 100ms), 72ms);
  EXPECT_EQ(patience(healthy(0, 160ms), healthy(1, 60ms, true), 0ms, 100ms), 172ms);
  EXPECT_EQ(patience_after_loss(healthy(0, 20ms), healthy(1, 60ms, true), 100ms), 72ms);
  EXPECT_EQ(patience_after_loss(healthy(0, 160ms), healthy(1, 60ms, true), 100ms), 0ms);
}

}  // namespace
}  // namespace fectun::estimator
