// A daemon that is short of CPU lets its calls go.
#include <gtest/gtest.h>

#include <list>

#include "tests/support/proving.h"
#include "tests/support/relayed.h"

namespace fectun::test {
namespace {

// As under a quota of 2%, which is given out every 100 ms.
void starve(sim::Testbed::Host& host, Duration duration, const std::function<void()>& for_100ms) {
  for (; duration > 0s; duration -= 100ms) {
    for_100ms();
    host.engine().handle_stall(98ms, host.clock());
  }
}

struct TwoWay : Proving {
  using Proving::Proving;
  void talk(Duration duration) {
    for (; duration > 0s; duration -= 20ms) {
      back.send();
      out.talk(20ms);
    }
  }
  Call out{*this};
  Call back{*this, 1};
};

TEST(Strain, SendsBothDirectionsDirectlyWithinTwoSecondsAndSaysWhy) {
  for (uint64_t seed = 1; seed <= 8; ++seed) {
    TwoWay bed(seed);
    const int side = static_cast<int>(seed % 2);
    std::string log;
    bed.host(side).on_log = [&](Severity, std::string_view line) { log += line; };
    bed.filter = [&](sim::Transit&) { return seed <= 2 || !bed.chance(0.2); };
    bed.talk(5s);
    const Time began = bed.now();
    starve(bed.host(side), 10min, [&] { bed.talk(100ms); });
    for (const Call* call : {&bed.out, &bed.back}) {
      EXPECT_GT(last_sent(*call, false), began) << seed;
      EXPECT_LT(last_sent(*call, false), began + 2s) << seed;
      EXPECT_EQ(call->duplicates, 0U);
      EXPECT_TRUE(seed > 2 || call->lost() <= 1);
    }
    EXPECT_EQ(bed.cause(), side == 0 ? BypassReason::kStrained : BypassReason::kPeerStrained);
    EXPECT_EQ(bed.host(1 - side).status().stands_down, BypassReason::kPeerStrained);
    EXPECT_NE(log.find("short of CPU"), std::string::npos);
    EXPECT_EQ(log.find("short of CPU"), log.rfind("short of CPU"));
  }
}

TEST(Strain, IsNotMadeOfAFewPauses) {
  TwoWay bed;
  for (const Duration pause : {3000ms, 60ms, 400ms, 45ms, 200ms, 90ms}) {
    bed.talk(3s);
    bed.host(0).engine().handle_stall(pause, bed.host(0).clock());
  }
  bed.talk(3s);
  EXPECT_EQ(moves(bed.out), 1);
}

// Its backlog goes with its calls, so only their number can keep it from coming back.
TEST(Strain, AfterwardsTakesOnlyAsManyCallsAsItCanCarry) {
  for (const int side : {0, 1}) {
    Proving bed;
    std::list<Call> calls;
    for (uint16_t port = 10000; port < 10040; ++port) calls.emplace_back(bed, 0, port);
    const auto taken = [&] {
      return std::ranges::count_if(
          calls, [&](const Call& call) { return bed.host(0).device.takes(call.header.key); });
    };
    for (int round = 0; round < 50 * 200; ++round, bed.run_for(20ms)) {
      for (Call& call : calls) call.send(20);
      if (round % 5 == 0 && taken() > 30)
        bed.host(side).engine().handle_stall(98ms, bed.host(side).clock());
    }
    EXPECT_GE(taken(), 8);
    for (const Call& call : calls) EXPECT_LE(moves(call), 3) << side;
  }
}

TEST(Strain, NeverSendsAGuardedCallDirectly) {
  TwoWay bed(1, 10ms,
             [](Proving& hosts) { hosts.host(0).policy.peers[0].when_down = WhenDown::kDrop; });
  bed.talk(2s);
  const Time began = bed.now();
  starve(bed.host(0), 10s, [&] { bed.talk(100ms); });
  bed.run_for(200ms);
  for (const Call* call : {&bed.out, &bed.back})
    EXPECT_EQ(call->bypassed(began) + call->lost(began), 0U);
}

TEST(Strain, ARelayedCallShedsItsRepairsAndTheNextStartsDirectly) {
  for (const int side : {0, 1}) {
    Relayed bed;
    int count = 0;
    bed.filter = [&](sim::Transit& transit) { return transit.bytes.size() < 172 || ++count % 21; };
    const auto repairs = [&](int from) {
      const PeerCounters& counters = bed.host(from).peer().counters();
      return counters.parity_bytes_sent + counters.resent_bytes;
    };
    {
      Meeting meeting(bed);
      meeting.talk(5s);
      starve(bed.host(side), 2s, [&] { meeting.talk(100ms); });
      const std::array before{repairs(0), repairs(1)};
      EXPECT_GT(std::ranges::min(before), 0U);
      starve(bed.host(side), 10s, [&] { meeting.talk(100ms); });
      EXPECT_EQ((std::array{repairs(0), repairs(1)}), before);
      EXPECT_EQ(meeting.sources(), "B");
    }
    bed.filter = {};
    const Endpoint service = at("203.0.113.9", 3478);
    EXPECT_FALSE(is_relays(bed, ask(bed, 50002, service, stun_request())));
    EXPECT_EQ(bed.fate_of(service), "strained");
    bed.run_for(3min);
    EXPECT_TRUE(is_relays(bed, ask(bed, 50004, service, stun_request())));
  }
}

}  // namespace
}  // namespace fectun::test
