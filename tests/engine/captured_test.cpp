// From a captured RTP stream to a simulation.
#include <gtest/gtest.h>

#include "sim/rtp/replay.h"
#include "sim/rtp/survey.h"

namespace fectun::sim {
namespace {

using Packets = std::vector<RtpPacket>;

// Speech at 20 ms, whose sequence numbers and timestamps soon wrap.
Packets speech(int count, uint32_t ssrc = 1) {
  Packets packets;
  for (int at = 0; at < count; ++at) {
    packets.push_back({.flow = {},
                       .ssrc = ssrc,
                       .timestamp = 160U * at - 40000,
                       .sequence = static_cast<uint16_t>(at - 300),
                       .size = 172,
                       .arrival = 1000s + at * 20ms});
  }
  return packets;
}

void change_from(Packets& packets, size_t first, Duration pause, int ticks, int numbers = 0) {
  packets[first].marker = true;
  for (RtpPacket& packet : std::span(packets).subspan(first)) {
    packet.arrival += pause;
    packet.timestamp += ticks;
    packet.sequence += numbers;
  }
}

void stall(Packets& packets, size_t first, Duration length) {
  const Duration end = packets[first].arrival + length;
  for (RtpPacket& packet : std::span(packets).subspan(first))
    packet.arrival = std::max(packet.arrival, end);
}

void lose(Packets& packets, int first, int count) {
  packets.erase(packets.begin() + first, packets.begin() + first + count);
}

std::deque<RtpStream> survey_of(const Packets& packets, Survey survey = Survey(100ms)) {
  uint64_t frame = 0;
  for (const RtpPacket& packet : packets) survey.add(packet, ++frame);
  return survey.finish();
}

uint64_t lost_in(const Packets& packets) {
  uint64_t lost = 0;
  for (const RtpStream& stream : survey_of(packets)) lost += stream.counts.lost;
  return lost;
}

Result replay(const Packets& packets, Scheme scheme = Scheme::kNone,
              int64_t piece = ReplayCutter::kPiece) {
  Result whole;
  Experiment experiment;
  experiment.protection.scheme = scheme;
  ReplayCutter cutter(
      [&](const Replay& part) {
        experiment.packets = part.packets;
        std::array links{Link{part.link}};
        for (Duration& delay : links[0].recording.delays) delay += 10ms;
        append(whole, run(experiment, links));
      },
      piece);
  Numbering numbering;
  for (const RtpPacket& packet : packets) {
    if (const auto numbered = numbering.add(packet)) cutter.add(*numbered);
  }
  cutter.finish();
  return whole;
}

int64_t missing(const Result& result) {
  return std::llround(result.raw_loss * static_cast<double>(result.packets));
}

TEST(Captured, WhatSendersDoIsNeitherLossNorDelay) {
  const auto tone = [](Packets& packets) {
    for (size_t at = 500; at < 540; ++at) {
      packets[at].type = 101;
      packets[at].size = 16;
      packets[at].timestamp = packets[500].timestamp;
    }
  };
  const std::map<std::string, std::function<void(Packets&)>> habits{
      {"silence", [](Packets& each) { change_from(each, 500, 3s, 24000); }},
      {"a clock that stops in silence", [](Packets& each) { change_from(each, 990, 3s, 0); }},
      {"a clock that leaps", [](Packets& each) { change_from(each, 10, 0s, 4000); }},
      {"a clock that starts again", [](Packets& each) { change_from(each, 500, 0s, -80000); }},
      {"numbers that leap", [](Packets& each) { change_from(each, 500, 1s, 8000, 2000); }},
      {"numbers that skip", [](Packets& each) { change_from(each, 500, 0s, 0, 80); }},
      {"numbers that leap in a hold",
       [](Packets& each) { change_from(each, 500, 10s, 80000, 1400); }},
      {"a clock that stops and catches up",
       [](Packets& each) {
         change_from(each, 200, 1s, 0);
         change_from(each, 600, 0s, 8000);
       }},
      {"a second tap, 3 s behind",
       [](Packets& each) {
         Packets again(each.begin(), each.begin() + 300);
         change_from(again, 0, 3s, 0);
         each.insert(each.end(), again.begin(), again.end());
         std::ranges::stable_sort(each, {}, &RtpPacket::arrival);
       }},
      {"numbers that fall", [](Packets& each) { change_from(each, 500, 1s, 8000, -400); }},
      {"a capture's clock set back", [](Packets& each) { change_from(each, 500, -1h, 0); }},
      {"a stray number", [](Packets& each) { each[500].sequence += 9000; }},
      {"a tone", tone},
      {"comfort noise", [](Packets& each) { each[500].type = 13; }},
      {"a clock that is 2% slow",
       [](Packets& each) {
         for (RtpPacket& packet : each) packet.arrival += packet.arrival / 50;
       }},
  };
  for (const auto& [name, habit] : habits) {
    Packets packets = speech(1000);
    habit(packets);
    EXPECT_EQ(lost_in(packets), 0U) << name;
    EXPECT_EQ(missing(replay(packets)), 0) << name;
    EXPECT_EQ(survey_of(packets)[0].late, 0U) << name;
    lose(packets, 800, 3);
    EXPECT_EQ(lost_in(packets), 3U) << name;
    EXPECT_EQ(missing(replay(packets)), 3) << name;
  }
}

TEST(Captured, AnotherSsrcThatStandsInIsNoLossButOneAlongsideHidesNone) {
  for (const auto& [count, own_numbers] : {std::pair{2, 0}, {300, 0}, {300, 5000}}) {
    Packets packets = speech(1000);
    for (RtpPacket& packet : std::span(packets).subspan(400, count)) {
      packet.ssrc = 2;
      packet.sequence += own_numbers;
    }
    EXPECT_EQ(lost_in(packets), 0U) << count;
  }
  for (const int own_numbers : {0, 5000}) {
    for (const int shared_outage : {0, 50}) {
      Packets both = speech(1000, 2);
      change_from(both, 0, 1ms, 0, own_numbers);
      lose(both, 400, shared_outage);
      Packets lossy = speech(1000);
      lose(lossy, 400, 50);
      both.insert(both.end(), lossy.begin(), lossy.end());
      std::ranges::sort(both, {}, &RtpPacket::arrival);
      EXPECT_EQ(lost_in(both), 50U + shared_outage);
    }
  }
}

TEST(Captured, TheDroppedTailOfALargeVideoFrameIsLoss) {
  Packets video = speech(2000);
  for (size_t at = 0; at < video.size(); ++at) {
    video[at].size = 1200;
    video[at].timestamp = at / 200 * 3000;
    video[at].arrival = 33ms * (at / 200) + 10us * (at % 200);
  }
  lose(video, 850, 150);
  lose(video, 420, 150);
  EXPECT_EQ(lost_in(video), 300U);
}

TEST(Captured, AQueueThatBuildsAndDrainsSlowlyMakesPacketsLate) {
  Packets packets = speech(3000);
  for (int at = 0; at < 400; ++at) packets[1000 + at].arrival += 3ms * std::min(at, 400 - at);
  EXPECT_EQ(survey_of(packets)[0].late, 333U);
  EXPECT_EQ(missing(replay(packets)), 333);
}

TEST(Captured, LongOutagesAreLossAlsoBehindAQueue) {
  Packets outage = speech(6000);
  lose(outage, 500, 5000);
  EXPECT_EQ(lost_in(outage), 5000U);
  Packets overflow = speech(1000);
  stall(overflow, 300, 6s);
  lose(overflow, 400, 200);
  EXPECT_EQ(lost_in(overflow), 200U);
}

TEST(Captured, AGapOfAnyLengthIsLossIfTheRtpClockRanOn) {
  for (const int gap : {1,    31,    33,    99,    100,   101,   108,   118,   500,   2999,
                        3001, 32766, 32767, 32768, 40000, 65435, 65535, 65536, 65540, 70000}) {
    // The numbers wrap at the 300th packet, and the timestamps at the 250th.
    for (const int first : {20, 240, 299, 600}) {
      Packets packets = speech(gap + 1000);
      lose(packets, first, gap);
      EXPECT_EQ(lost_in(packets), static_cast<uint64_t>(gap)) << gap << " from " << first;
      if (gap >= 3000) continue;
      // A queue that drops its oldest packets leaves no pause.
      for (size_t at = 0; at < packets.size(); ++at) packets[at].arrival = 20ms * at;
      EXPECT_EQ(lost_in(packets), static_cast<uint64_t>(gap)) << gap << " from " << first;
      EXPECT_EQ(missing(replay(packets)), gap) << gap << " from " << first;
    }
  }
}

TEST(Captured, ARestartOfAnySizeIsNoLossAndHidesNone) {
  for (const int numbers : {-30000, -2000, -108, -50, -5, 108, 118, 1000, 2900, 9000, 32000}) {
    for (const auto& [pause, ticks] : std::array<std::pair<Duration, int>, 5>{
             {{0s, 0}, {500ms, 4000}, {0s, -900'000'000}, {0s, 900'000'000}, {30s, 900'000'000}}}) {
      // These cannot be told from packets that come twice.
      if (numbers < 0 && numbers > -100 && std::abs(ticks) > 4000) continue;
      Packets packets = speech(1000);
      change_from(packets, 500, pause, ticks, numbers);
      lose(packets, 502, 3);
      const StreamCounts counts = survey_of(packets).at(0).counts;
      EXPECT_EQ(std::tuple(counts.received, counts.lost, counts.restarts), std::tuple(997U, 3U, 1U))
          << numbers << " numbers, " << ticks << " ticks";
    }
  }
}

TEST(Captured, AStreamThatLosesNearlyAllIsStillCountedAndPlayed) {
  for (const double loss : {0.89, 0.98}) {
    // With the second, the usual packet waits too long for any handshake.
    for (const Duration bunch : std::array<Duration, 2>{1us, 8s}) {
      Dice dice(1);
      Packets packets;
      for (RtpPacket packet : speech(3000)) {
        const bool is_at_an_end = packets.empty() || packet.sequence == 2699;
        packet.arrival += bunch - packet.arrival % bunch;
        if (is_at_an_end || !dice.chance(loss)) packets.push_back(packet);
      }
      EXPECT_EQ(lost_in(packets), 3000 - packets.size()) << loss;
      EXPECT_GE(missing(replay(packets, Scheme::kAuto)), 3000 - std::ssize(packets)) << loss;
    }
  }
}

// `delay_of` gives each packet's delay in milliseconds.
Queueing queueing_with(const std::function<double(int)>& delay_of, bool keeps_order = true) {
  std::vector<NumberedPacket> packets;
  for (int at = 0; at < 6000; ++at) {
    Duration arrival = 20ms * at + from_milliseconds(delay_of(at));
    if (keeps_order && at > 0) arrival = std::max(arrival, packets.back().arrival);
    packets.push_back({at, arrival, 160U * at, 172});
  }
  return find_queueing(packets);
}

TEST(Captured, AQueueThatFillsAndDrainsIsBufferbloat) {
  const auto hill = [](int at, int top, double slope, double most) {
    return std::clamp(slope * std::min(at - 1000, 2 * top - at - 1000), 0.0, most);
  };
  const std::map<std::string, std::function<double(int)>> queues{
      {"slow", [&](int at) { return hill(at, 1100, 3, 300); }},
      {"a short upload", [&](int at) { return hill(at, 1075, 15, 300); }},
      {"a long upload", [&](int at) { return hill(at, 3000, 10, 300); }},
      {"TCP's sawtooth",
       [](int at) { return std::min(2.0 * (at % 165), 20.0 * (165 - at % 165)); }},
  };
  for (const auto& [name, queue] : queues) {
    for (const double jitter : {0, 25}) {
      Dice dice(1);
      const Queueing found =
          queueing_with([&, &of = queue](int at) { return of(at) + jitter * dice.uniform(); });
      EXPECT_TRUE(found.is_bufferbloat()) << name;
      EXPECT_NEAR(to_milliseconds(found.peak), 300, 3 + jitter) << name;
    }
  }
  EXPECT_EQ(queueing_with(queues.at("slow")).queued, 133U);
}

TEST(Captured, JitterStallsDriftAndOtherRoutesAreNoBufferbloat) {
  for (const double size : {40, 80, 150, 300, 600, 2000}) {
    Dice dice(1);
    const std::map<std::string, std::function<double(int)>> others{
        {"even jitter", [&](int) { return size * dice.uniform(); }},
        {"jitter with a tail", [&](int) { return -size / 4 * std::log(1 - dice.uniform()); }},
        {"stalls", [&](int at) { return at % 500 == 250 ? size : 0; }},
        {"drift", [&](int at) { return size * at / 6000; }},
        {"another route", [&](int at) { return at / 500 == 4 ? size : 0; }},
    };
    for (const auto& [name, delay_of] : others) {
      for (const bool keeps_order : {false, true})
        EXPECT_FALSE(queueing_with(delay_of, keeps_order).is_bufferbloat()) << name << ' ' << size;
    }
  }
}

TEST(Captured, AStallMakesPacketsLateAndItsStreamWorseAtAnyClockRate) {
  for (const int factor : {1, 2, 6}) {
    Packets packets = speech(1000);
    for (RtpPacket& packet : packets) {
      packet.type = 111;
      packet.timestamp *= factor;
    }
    Packets lossy = packets;
    lose(lossy, 100, 2);
    stall(packets, 500, 510ms);
    // The packet that left 400 ms into it waited 110 ms.
    EXPECT_EQ(missing(replay(packets)), 21);
    EXPECT_GT(survey_of(packets)[0].badness(), survey_of(lossy)[0].badness());
  }
}

TEST(Captured, EachPacketMeetsItsOwnFateInAnyNumberOfPieces) {
  for (uint64_t seed = 1; seed <= 6; ++seed) {
    Dice dice(seed);
    Packets sent = speech(4000);
    const size_t frame = seed % 2 == 0 ? 1 : 5;
    Packets heard;
    Trace lost;
    for (size_t at = 0; at < sent.size(); ++at) {
      RtpPacket packet = sent[at - at % frame];
      packet.sequence = sent[at].sequence;
      packet.size = static_cast<uint16_t>(100 + 1300 * dice.uniform());
      packet.arrival += from_milliseconds(50 * dice.uniform());
      lost.push_back(at > 0 && at + 1 < sent.size() && dice.chance(0.05) ? 1 : 0);
      heard.insert(heard.end(), lost.back() != 0 ? 0 : 1 + seed % 3, packet);
    }
    std::ranges::stable_sort(heard, {}, &RtpPacket::arrival);
    EXPECT_EQ(lost_in(heard), static_cast<uint64_t>(std::ranges::count(lost, 1)));
    const Result result = replay(heard, Scheme::kNone, seed < 4 ? 700 : ReplayCutter::kPiece);
    EXPECT_EQ(result.packets, lost.size());
    EXPECT_EQ(missing(result), std::ranges::count(lost, 1));
    const Result repaired = replay(heard, Scheme::kAuto);
    EXPECT_LT(repaired.loss, repaired.raw_loss * 0.75) << seed;
    EXPECT_EQ(repaired.corrupt + repaired.duplicates, 0U);
  }
}

TEST(Captured, EachPacketIsPlayedOnceAtAnyRate) {
  for (const Duration interval : std::array<Duration, 6>{0us, 100us, 1ms, 5ms, 20ms, 200ms}) {
    Packets packets = speech(300);
    for (int at = 0; at < 300; ++at) {
      packets[at].type = 96;
      packets[at].timestamp = at * interval * 90 / 1ms;
      packets[at].arrival = at * interval;
    }
    lose(packets, 100, 2);
    const Result result = replay(packets);
    EXPECT_EQ(result.packets, 300U) << interval.count();
    EXPECT_EQ(missing(result), 2) << interval.count();
  }
}

TEST(Captured, OtherTrafficNeitherPassesForAStreamNorCrowdsOneOut) {
  Packets call = speech(200);
  lose(call, 100, 1);
  Packets all;
  std::mt19937 random(1);
  for (const RtpPacket& packet : call) {
    all.push_back(packet);
    for (int noise = 0; noise < 10; ++noise) {
      all.push_back(packet);
      all.back().flow.source.port = 443;
      all.back().ssrc = noise == 0 ? 7 : random();
      all.back().sequence = random();
    }
  }
  const std::deque<RtpStream> streams = survey_of(all, Survey(100ms, 64));
  ASSERT_EQ(streams.size(), 1U);
  EXPECT_EQ(streams[0].counts.expected(), 200U);
}

TEST(Captured, AmongTooManyStreamsTheWorstIsKept) {
  Packets all;
  for (uint32_t ssrc = 0; ssrc < 200; ++ssrc) {
    Packets call = speech(10, ssrc);
    lose(call, 5, ssrc == 30 ? 1 : 0);
    all.insert(all.end(), call.begin(), call.end());
  }
  const std::deque<RtpStream> streams = survey_of(all, Survey(100ms, 8, 16));
  EXPECT_LE(streams.size(), 16U);
  EXPECT_EQ(std::ranges::max(streams, {}, &RtpStream::badness).ssrc, 30U);
}

}  // namespace
}  // namespace fectun::sim
