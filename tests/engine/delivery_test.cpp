// What a call gets: its packets, their timing, and their cost.
#include <gtest/gtest.h>

#include <set>

#include "tests/support/call.h"

namespace fectun::test {
namespace {

// Drops the datagrams that leave with the given packets of the call.
void lose(sim::Testbed& bed, const Call& call, const std::set<size_t>& numbers) {
  bed.filter = [&bed, &call, numbers](sim::Transit& transit) {
    return transit.from == 1 || call.packets.empty() || call.packets.back().sent != bed.now() ||
           !numbers.contains(call.packets.size() - 1);
  };
}

// Sends `packets` each way, 20 ms apart, with `back` trailing by `phase`.
void converse(sim::Testbed& bed, Call& out, Call& back, Duration phase, int packets) {
  for (int i = 0; i < packets; ++i) {
    out.send();
    bed.run_for(phase);
    back.talk(20ms - phase, 20ms - phase);
  }
}

Duration delay_of(const Call& call, size_t number) {
  return call.packets[number].arrived - call.packets[number].sent;
}

TEST(Delivery, EverySizeArrivesWithItsAddressesAndMarks) {
  Connected bed(fixed(2, 1));
  Call call(bed);
  call.header.tos = 0xb8;
  bed.run_for(100ms);
  bed.filter = [](sim::Transit& transit) {
    EXPECT_LE(transit.wire_size(), 1500U);
    EXPECT_EQ(transit.tos & ~kEcnMask, 0xb8);
    return true;
  };
  for (size_t size = 4; size < 1600; size += 7) call.talk(20ms, 20ms, size);
  call.talk(20ms, 20ms, 65507);
  call.header.tos = 0xb9;
  call.header.ttl = 9;
  call.talk(200ms);
  EXPECT_EQ(call.lost() + call.corrupt + call.duplicates + call.bypassed(), 0U);
  EXPECT_EQ(call.longest_delay(), 10ms);
  EXPECT_TRUE(call.last_received.key == call.header.key);
  EXPECT_EQ(std::pair(+call.last_received.tos, +call.last_received.ttl), std::pair(0xb9, 9));
}

TEST(Delivery, LosingAnyOneDatagramCostsNoOtherPacket) {
  for (size_t victim = 0; victim < 8; ++victim) {
    Connected bed(scheme(Scheme::kNone));
    Call call(bed);
    lose(bed, call, {victim});
    call.talk(80ms);
    call.header.tos = 0x20;
    call.talk(200ms);
    EXPECT_EQ(call.lost(), 1U);
    EXPECT_EQ(call.last_received.tos, 0x20);
    EXPECT_EQ(call.longest_delay(), 10ms) << "nothing can fill the gap, so nothing waits";
  }
}

TEST(Delivery, ASlowFlowSurvivesBeingForgottenAfterALoss) {
  Connected bed(scheme(Scheme::kNone));
  Call call(bed);
  lose(bed, call, {2});
  call.talk(125s, 25s);
  EXPECT_EQ(call.lost(), 1U);
}

TEST(Delivery, OrderedHoldsPacketsBehindAGapUntilItIsFilled) {
  Connected bed(fixed(3, 1));
  Call call(bed);
  lose(bed, call, {20, 21, 22});
  call.talk(1s);
  EXPECT_EQ(call.lost() + call.out_of_order, 0U);
  EXPECT_EQ(delay_of(call, 20), 110ms);
  EXPECT_EQ(call.packets[23].arrived, call.packets[22].arrived);
  EXPECT_EQ(call.longest_delay(call.packets[28].sent), 10ms);
}

TEST(Delivery, OrderedDoesNotWaitForWhatTheCodeCannotRepair) {
  Connected bed(fixed(1, 1));
  Call call(bed);
  lose(bed, call, {20, 21, 22});
  call.talk(1s);
  EXPECT_EQ(call.lost(), 3U);
  EXPECT_EQ(call.longest_delay(), 10ms);
}

TEST(Delivery, OrderedGivesUpWhenTheBudgetIsSpent) {
  Connected bed({.delivery = Delivery::kOrdered, .max_overhead = 0});
  Call call(bed);
  lose(bed, call, {20});
  call.talk(1s);
  EXPECT_EQ(call.lost(), 1U);
  EXPECT_LE(delay_of(call, 21), 110ms);
  EXPECT_GE(delay_of(call, 21), 109ms);
}

TEST(Delivery, ImmediateLetsARepairArriveOutOfOrder) {
  Connected bed(fixed(1, 1, Delivery::kImmediate));
  Call call(bed);
  lose(bed, call, {20});
  call.talk(1s);
  EXPECT_EQ(call.lost(), 0U);
  EXPECT_EQ(call.out_of_order, 1U);
  EXPECT_EQ(delay_of(call, 21), 10ms);
}

TEST(Delivery, PacedHidesJitterAndRepairs) {
  Connected bed(fixed(2, 2, Delivery::kPaced));
  Call call(bed);
  call.talk(100ms);
  bed.path_from(0).options().jitter = 8ms;
  lose(bed, call, {30});
  call.talk(900ms);
  bed.run_for(200ms);
  EXPECT_EQ(call.lost() + call.out_of_order, 0U);
  // The receiver errs early by a tick and a twelfth of the jitter. A repair has 5 ms of grace.
  for (size_t i = 0; i < call.packets.size(); ++i) {
    EXPECT_GE(delay_of(call, i), 109ms) << i;
    EXPECT_LE(delay_of(call, i), i == 30 ? 115ms : 110ms) << i;
  }
}

TEST(Delivery, ATimerSendsTheParityThatAPauseLeavesOwing) {
  Connected bed(fixed(3, 1));
  Call call(bed);
  lose(bed, call, {17, 18, 19, 20});
  call.talk(400ms);
  bed.run_for(2s);
  call.talk(20ms);
  bed.run_for(2s);
  EXPECT_EQ(call.lost(), 0U);
  EXPECT_LE(call.longest_delay(), 115ms);
}

TEST(Delivery, AFixedCodeTooLargeIsClampedWithOneLogLine) {
  Connected bed(fixed(9, 7));
  int lines = 0;
  bed.host(0).on_log = [&](Severity, std::string_view line) {
    lines += line.find("clamped") != std::string_view::npos ? 1 : 0;
  };
  Call(bed).talk(3s);
  EXPECT_EQ(bed.host(0).peer().first_code(), (fec::Code{5, 5, 5}));
  EXPECT_EQ(lines, 1);
}

TEST(Conservative, RepairsEveryOutageAfterTheFirstOnALongPath) {
  Connected bed(scheme(Scheme::kConservative, kUnlimited), 80ms);
  const Time start = bed.now();
  bed.filter = [&](sim::Transit&) {
    return (bed.now() - start) % 1s < 500ms || (bed.now() - start) % 1s >= 560ms;
  };
  Call call(bed);
  for (size_t i = 0; i < 3000; ++i) call.talk(20ms, 20ms, 100 + i * 37 % 101);
  bed.run_for(1s);
  EXPECT_EQ(call.lost(), 3U);
  EXPECT_EQ(call.lost(start + 1s), 0U);
  EXPECT_EQ(call.longest_delay(), 180ms);

  Call second(bed, 0, 10002);
  second.send();
  EXPECT_EQ(bed.host(0).status().flows[1].code, (fec::Code{5, 3, 1}))
      << "a new flow starts from what the path has needed";
}

TEST(Conservative, DoesNotTakeReorderingForLoss) {
  sim::Testbed bed({.jitter = 30ms}, {.jitter = 30ms}, scheme(Scheme::kConservative), 3);
  bed.connect();
  Call call(bed);
  call.talk(60s, 10ms);
  bed.run_for(1s);
  EXPECT_EQ(call.lost(), 0U);
  EXPECT_EQ(bed.host(0).peer().counters().parity_bytes_sent, 0U);
}

TEST(Conservative, LearnsThoughMostFeedbackIsLost) {
  Connected bed(scheme(Scheme::kConservative));
  Call call(bed);
  int reverse = 0;
  bed.filter = [&](sim::Transit& transit) {
    return transit.from == 0 ? call.packets.size() / 2 != 25 : ++reverse % 5 == 0;
  };
  call.talk(3s);
  EXPECT_EQ(bed.host(0).peer().first_code(), (fec::Code{5, 2, 1}));
}

TEST(Cost, ACleanTwoWayCallGrowsByUnder43BytesAPacketWithItsProbes) {
  for (const Duration phase : {0ms, 3ms, 10ms, 17ms}) {
    Connected bed;
    Call out(bed, 0);
    Call back(bed, 1);
    const uint64_t before = bed.path_from(0).bytes_entered();
    converse(bed, out, back, phase, 500);
    EXPECT_LE(bed.path_from(0).bytes_entered() - before, 500U * (200 + 43));
    EXPECT_EQ(out.longest_delay(), 10ms);
  }
}

TEST(Cost, AcksShareDatagramsWithSpeechThroughAnOutage) {
  for (const Duration phase : {3ms, 10ms, 17ms}) {
    Connected bed;
    Call out(bed, 0);
    Call back(bed, 1);
    converse(bed, out, back, phase, 250);
    bed.outage(60ms);
    converse(bed, out, back, phase, 50);
    int datagrams = 0;
    bed.filter = [&](sim::Transit&) {
      ++datagrams;
      return false;
    };
    converse(bed, out, back, phase, 20);
    // Speech and copies carry most of the repeated acks. Sent apart, they make it 4 a packet.
    EXPECT_LE(datagrams, 40 * 3.5) << phase.count();
  }
}

TEST(Cost, MaxOverheadHoldsAcrossAnyTenSeconds) {
  for (const Scheme kind :
       {Scheme::kConservative, Scheme::kMds, Scheme::kAdaptive, Scheme::kAuto}) {
    Connected bed(scheme(kind, 0.3));
    const sim::Trace trace =
        sim::generate_trace({.name = "gilbert-elliott", .duration = 60s, .loss = 0.3, .burst = 4});
    for (int side = 0; side < 2; ++side) bed.path_from(side).play(trace, bed.now() + 15s);
    Call call(bed);
    std::vector<uint64_t> repair_bytes;
    for (int i = 0; i < 3000; ++i) {
      call.talk(20ms);
      repair_bytes.push_back(bed.host(0).peer().counters().parity_bytes_sent +
                             bed.host(0).peer().counters().resent_bytes);
      ASSERT_LE(repair_bytes.back() - repair_bytes[std::max(i - 500, 0)], 0.3 * 500 * 172)
          << name_of(kind);
    }
    EXPECT_GT(repair_bytes.back(), 0.1 * 2000 * 172) << name_of(kind);
  }
}

TEST(Flows, ExpireWhenIdleWithOneSummaryAtEachEnd) {
  Connected bed;
  std::vector<std::string> lines;
  for (int side = 0; side < 2; ++side)
    bed.host(side).on_log = [&](Severity, std::string_view line) { lines.emplace_back(line); };
  Call call(bed);
  lose(bed, call, {10});
  call.talk(1s);
  bed.run_for(40s);
  ASSERT_EQ(lines.size(), 2U);
  for (const std::string& line : lines)
    EXPECT_NE(line.find("ended: 50 packets, 1 lost, 1 saved"), std::string::npos) << line;
  EXPECT_TRUE(bed.host(0).status().flows.empty() && bed.host(1).status().flows.empty());
  call.talk(1s);
  EXPECT_EQ(call.lost() + call.duplicates, 0U);
}

}  // namespace
}  // namespace fectun::test
