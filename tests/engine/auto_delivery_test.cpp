// The delay that `delivery: auto` gives a call, as its application sees it.
#include <gtest/gtest.h>

#include "tests/support/two_links.h"

namespace fectun::test {
namespace {

constexpr Duration kPath = 10ms;
constexpr Duration kRounding = 1ms;  // of the peer's stamps

// Towards host 1, from now on.
void lose_scattered(sim::Testbed& bed, double loss, Duration duration) {
  bed.filter = [&bed, loss, end = bed.now() + duration,
                dice = sim::Dice(1)](sim::Transit& transit) mutable {
    return transit.from == 1 || bed.now() >= end || !dice.chance(loss);
  };
}

Duration added(const Call::Packet& packet) {
  return packet.arrived - packet.sent - kPath;
}

Duration given(sim::Testbed& bed) {
  return bed.host(1).status().flows.back().delay;
}

// A path that has lost 3% of a call, which has ended.
struct Seasoned : Connected {
  explicit Seasoned(const Protection& protection = {}) : Connected(protection) {
    lose_scattered(*this, 0.03, 30s);
    earlier.talk(30s);
    run_for(1min);
  }

  Call earlier{*this, 0, 12000};
};

TEST(AutoDelivery, ACleanPathGetsNoDelay) {
  Connected bed;
  Call call(bed);
  call.talk(2min);
  EXPECT_EQ(call.longest_delay(), kPath);
  EXPECT_EQ(given(bed), 0s);
}

TEST(AutoDelivery, ARareLossHoldsUpNoOtherPacketAndIsStillRepaired) {
  Connected bed({}, 40ms);
  Call call(bed);
  call.talk(10s);
  bed.outage(20ms);
  call.talk(10s);
  bed.run_for(1s);
  EXPECT_EQ(call.lost(), 0U);
  EXPECT_EQ(std::ranges::count_if(call.packets,
                                  [](const auto& each) { return each.arrived > each.sent + 40ms; }),
            1);
}

TEST(AutoDelivery, OnABadPathTheFirstCallWaitsAtGapsUntilItHasItsDelay) {
  Connected bed;
  Call call(bed);
  lose_scattered(bed, 0.03, 1min);
  call.talk(20s);
  const size_t overtaken = call.out_of_order;
  call.talk(20s);
  EXPECT_GT(given(bed), 0s);
  EXPECT_LT(given(bed), 35ms);
  EXPECT_LE(call.out_of_order, overtaken + 1);
}

TEST(AutoDelivery, TheNextCallIsSteadyFromItsFirstPacketAndWellUnderTheBudget) {
  Seasoned bed;
  Call call(bed);
  lose_scattered(bed, 0.03, 1min);
  call.talk(1min);
  bed.run_for(1s);
  const Duration delay = given(bed);
  EXPECT_GE(delay, 2 * kPath);
  EXPECT_LE(delay, 60ms);
  const auto is_steady = [&](const auto& each) { return abs(added(each) - delay) <= kRounding; };
  EXPECT_TRUE(is_steady(call.packets.front()));
  EXPECT_GE(std::ranges::count_if(call.packets, is_steady), 2990);
  EXPECT_EQ(bed.host(0).status().flows.back().delay, delay) << "the sender is told";
}

TEST(AutoDelivery, InMidSpeechTheDelayDriftsAwayAtAMillisecondASecond) {
  Seasoned bed;
  Call call(bed);
  call.talk(5min);
  EXPECT_GE(added(call.packets.front()), 2 * kPath);
  EXPECT_EQ(added(call.packets.back()), 0s);
  for (size_t i = 500; i < call.packets.size(); ++i)
    ASSERT_LE(abs(added(call.packets[i]) - added(call.packets[i - 500])), 10ms + kRounding) << i;
  EXPECT_EQ(bed.host(0).status().flows.back().delay, 0s);
}

TEST(AutoDelivery, PausesLetItMoveInSmallSteps) {
  Connected bed;
  Call call(bed);
  lose_scattered(bed, 0.1, 10s);
  call.talk(10s);
  std::vector<Duration> delays{given(bed)};
  for (int spurt = 0; spurt < 6; ++spurt) {
    bed.run_for(400ms);
    call.talk(200ms);
    delays.push_back(given(bed));
    EXPECT_LE(delays.back() - delays[spurt], 21ms);
  }
  EXPECT_GE(delays[1] - delays[0], 20ms);
  EXPECT_EQ(delays[5], delays[6]);
}

TEST(AutoDelivery, AudioAndVideoStayInStepWhileItChanges) {
  Connected bed;
  Call audio(bed);
  lose_scattered(bed, 0.05, 20s);
  audio.talk(20s);
  Call video(bed, 0, 10002);
  for (int frame = 0; frame < 3000; ++frame) {
    for (const size_t size : {1200, 1200, 500}) video.send(size);
    audio.talk(20ms);
  }
  bed.run_for(1s);
  EXPECT_GE(added(video.packets.back()) - added(video.packets.front()), 15ms);
  for (size_t frame = 0; frame < 3000; ++frame)
    ASSERT_LE(abs(added(audio.packets[1000 + frame]) - added(video.packets[3 * frame])), kRounding);
}

TEST(AutoDelivery, ANamedModeIsKeptOnABadPath) {
  for (const auto& [delivery, delay] :
       {std::pair(Delivery::kOrdered, 0ms), std::pair(Delivery::kImmediate, 0ms),
        std::pair(Delivery::kPaced, 100ms)}) {
    Seasoned bed({.delivery = delivery});
    Call call(bed);
    call.talk(1s);
    EXPECT_LE(abs(added(call.packets[20]) - delay), kRounding) << name_of(delivery);
    EXPECT_EQ(given(bed), delay);
    EXPECT_EQ(bed.host(0).status().flows.back().delay, delay);
  }
}

TEST(AutoDelivery, AFlowWithASmallerBudgetGetsNoMoreThanThat) {
  Seasoned bed;
  bed.host(0).policy.rules[0].protection.budget = 15ms;
  bed.host(0).reload();
  Call call(bed);
  call.talk(1s);
  EXPECT_LE(call.longest_delay(), kPath + 15ms);
  EXPECT_EQ(given(bed), 15ms);
}

TEST(AutoDelivery, ACallKeepsItsBeatWhenItMovesToASlowerLink) {
  TwoLinks bed({kPath, 30ms, true});
  bed.start_call();
  for (int outage = 0; outage < 150; ++outage) {
    for (const Duration duration : {100ms, 900ms}) {
      bed.silent[0] = duration == 100ms;
      bed.talk(duration);
    }
  }
  const size_t first = bed.out.packets.size();
  for (const bool silent : {false, true, false}) {
    bed.silent[0] = silent;
    bed.talk(5s);
  }
  bed.run_for(1s);
  const auto [least, most] =
      std::ranges::minmax(std::span(bed.out.packets).subspan(first), {}, added);
  EXPECT_GE(added(least), 20ms);
  EXPECT_LE(added(most) - added(least), 2 * kRounding);
}

TEST(AutoDelivery, AQueueUsesTheDelayUpAndANewRouteGetsItBack) {
  Seasoned bed;
  Call call(bed);
  lose_scattered(bed, 0.03, 3min);
  call.talk(10s);
  bed.path_from(0).options().delay += 15ms;
  const auto usual_addition = [&](Duration after) {
    call.talk(after);
    return added(std::ranges::min(std::span(call.packets).last(50).first(25), {}, added));
  };
  const Duration before = added(call.packets.front());
  EXPECT_LE(usual_addition(20s) - before, 3ms);
  const Duration later = usual_addition(2min);
  EXPECT_LE(abs(later - 15ms - given(bed)), 3ms);
}

TEST(AutoDelivery, NoPacketIsHeldPastItsBudget) {
  int delayed = 0;
  for (uint64_t seed = 1; seed <= 40; ++seed) {
    SCOPED_TRACE(seed);
    sim::Dice dice(seed);
    const auto up_to = [&](Duration most) {
      return std::chrono::duration_cast<Duration>(dice.uniform() * most);
    };
    const Duration path = 1ms + up_to(100ms);
    const Duration budget = 10ms + up_to(seed % 4 == 0 ? 1s : 150ms);
    Connected bed({.budget = budget}, path, seed);
    const sim::Trace trace = sim::generate_trace({.name = "gilbert-elliott",
                                                  .seed = seed,
                                                  .duration = 2min,
                                                  .loss = 0.2 * dice.uniform(),
                                                  .burst = 1 + 6 * dice.uniform()});
    for (int side = 0; side < 2; ++side) bed.path_from(side).play(trace, bed.now());
    Call voice(bed);
    Call other(bed, 0, 10002);
    for (const Time end = bed.now() + 1min; bed.now() < end;) {
      voice.talk(up_to(3s), 10ms * (1 + seed % 3));
      for (int left = static_cast<int>(20 * dice.uniform()); left > 0; --left) other.send(1000);
      bed.run_for(dice.chance(0.3) ? up_to(2s) : 0s);
    }
    delayed += given(bed) > 0s ? 1 : 0;
    bed.run_for(3s);
    for (const Call* call : {&voice, &other}) {
      EXPECT_EQ(call->duplicates + call->corrupt, 0U);
      // The last repair is sent at the deadline, and may wait 3 ms for a packet to carry it.
      EXPECT_LE(call->longest_delay(), path + budget + 3ms);
    }
  }
  EXPECT_GE(delayed, 20);
}

}  // namespace
}  // namespace fectun::test
