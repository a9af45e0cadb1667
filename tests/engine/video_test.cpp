// Flows in frames, and fast ones: their repair, its pace, and its place beside voice.
#include <gtest/gtest.h>

#include "sim/experiment.h"
#include "tests/support/call.h"
#include "tests/support/rogue_peer.h"

namespace fectun::sim {
namespace {

using test::Call;

// About 1 Mbit/s, in frames of 1 to 7 packets.
std::vector<MediaFrame> video() {
  std::vector<MediaFrame> frames;
  frames.reserve(300);
  for (size_t index = 0; index < 300; ++index)
    frames.push_back({33333us * static_cast<int>(index), 700 + index * 2777 % 7000});
  return frames;
}

Experiment film(Duration delay, Scheme scheme = Scheme::kAuto) {
  return {.protection = test::scheme(scheme), .path = test::one_way(delay), .video = video()};
}

// Each frame opens with a small packet, as H.264's do, and its packets leave a moment apart.
void send_frame(Testbed& bed, Call& call, int packets) {
  call.send(14);
  for (int packet = 1; packet < packets; ++packet) {
    bed.run_for(10us);
    call.send(packet + 1 < packets ? 1200 : 300 + call.packets.size() * 37 % 900);
  }
}

size_t broken_frames(const Call& call, size_t packets) {
  size_t broken = 0;
  for (size_t first = 0; first < call.packets.size(); first += packets) {
    broken += std::ranges::count(std::span(call.packets).subspan(first, packets), kNever,
                                 &Call::Packet::arrived) > 0
                  ? 1
                  : 0;
  }
  return broken;
}

TEST(Video, ScatteredLossIsRepairedWithoutPaddingEachPacket) {
  Experiment experiment = film(80ms);
  experiment.path.packet_loss = 0.02;
  const Result result = run(experiment, Trace(12000));
  EXPECT_GT(result.raw_frame_loss, 0.06);
  EXPECT_LT(result.frame_loss, 0.005);
  EXPECT_LT(result.overhead, 0.3);
  EXPECT_EQ(result.corrupt + result.duplicates, 0U);
}

// Each outage takes far more packets than the paper's codes can span.
TEST(Video, ParityAloneSpansTheBudgetAtAnyRate) {
  Trace trace(3000);
  for (size_t slot = 50; slot < trace.size(); slot += 50) std::fill_n(&trace[slot], 5, 1);
  Experiment fast{.protection = test::scheme(Scheme::kAdaptive),
                  .path = test::one_way(100ms),
                  .interval = 2500us};
  Experiment large = film(100ms, Scheme::kAdaptive);
  for (MediaFrame& frame : large.video) frame.size += 30000;
  for (const Experiment& experiment : {fast, large}) {
    const Result result = run(experiment, trace);
    EXPECT_LT(result.frame_loss, 0.3 * result.raw_frame_loss) << result.packets;
    EXPECT_EQ(result.corrupt + result.duplicates, 0U);
  }
}

TEST(Video, LateTimersBreakFewMoreFrames) {
  const Trace trace =
      generate_trace({.name = "gilbert-elliott", .duration = 60s, .loss = 0.2, .burst = 5});
  const auto broken_with = [&](Duration lateness) {
    test::Connected bed({}, 80ms);
    for (int side = 0; side < 2; ++side) {
      bed.host(side).timer_lateness = lateness;
      bed.path_from(side).play(trace, bed.now());
    }
    Call call(bed);
    for (int frame = 0; frame < 1800; ++frame, bed.run_for(33333us)) send_frame(bed, call, 12);
    bed.run_for(1s);
    return broken_frames(call, 12);
  };
  const size_t exact = broken_with(0us);
  EXPECT_LT(exact, 1800 * 0.2 / 2);
  for (const Duration lateness : {100us, 1500us}) EXPECT_LT(broken_with(lateness), exact * 13 / 10);
}

// Its window of stored packets is then small, and grows as the span code begins.
TEST(Video, IsRepairedWhenItStartsOnAFlowThatWasSlow) {
  test::Connected bed(test::scheme(Scheme::kAdaptive), 80ms);
  Call call(bed);
  call.talk(5s);
  Dice dice(1);
  bed.filter = [&](Transit& transit) { return transit.from == 1 || !dice.chance(0.03); };
  for (int frame = 0; frame < 300; ++frame, bed.run_for(33333us)) send_frame(bed, call, 30);
  bed.run_for(1s);
  EXPECT_LT(call.lost(), 9000 * 0.03 / 4);
  EXPECT_EQ(call.corrupt + call.duplicates, 0U);
}

TEST(Video, ParityLeavesSpreadOut) {
  test::Connected bed(test::scheme(Scheme::kAdaptive), 80ms);
  Dice dice(1);
  std::map<Time, size_t> bytes_at;
  bed.filter = [&](Transit& transit) {
    if (transit.from == 1) return true;
    bytes_at[bed.now()] += transit.bytes.size();
    return !dice.chance(0.08);
  };
  Call call(bed);
  for (int frame = 0; frame < 600; ++frame, bed.run_for(33333us)) send_frame(bed, call, 30);
  const PeerCounters& sent = bed.host(0).peer().counters();
  ASSERT_GT(sent.parity_bytes_sent, sent.payload_bytes_sent / 8);
  for (const auto& [time, bytes] : bytes_at) ASSERT_LE(bytes, 3000U);
}

TEST(Video, LosesNoMoreAtABottleneckThatItFills) {
  const Trace lossy = generate_trace({.name = "gilbert-elliott", .duration = 60s});
  for (const Duration delay : {10ms, 80ms}) {
    const double rate = unprotected_rate(film(delay));
    for (const double fill : {0.6, 0.9, 1.0, 1.1}) {
      for (const Trace& trace : {Trace(6000), lossy}) {
        const auto loss_with = [&](Scheme scheme) {
          Experiment experiment = film(delay, scheme);
          experiment.path.bits_per_second = rate / fill;
          return run(experiment, trace).frame_loss;
        };
        const double most = loss_with(Scheme::kNone) + 0.01;
        EXPECT_LE(loss_with(Scheme::kAuto), most) << delay.count() << ' ' << fill;
        EXPECT_LE(loss_with(Scheme::kAdaptive), most) << delay.count() << ' ' << fill;
      }
    }
  }
}

TEST(Video, JitterIsTakenNeitherForLossNorForABottleneck) {
  for (const Duration delay : {10ms, 80ms}) {
    Experiment experiment = film(delay);
    experiment.path.jitter = 30ms;
    const Result clean = run(experiment, Trace(6000));
    EXPECT_EQ(clean.frame_loss, 0);
    EXPECT_LT(clean.overhead, 0.05);
    experiment.path.packet_loss = 0.02;
    const Result lossy = run(experiment, Trace(6000));
    EXPECT_LT(lossy.frame_loss, 0.4 * lossy.raw_frame_loss);
  }
}

TEST(Video, LeavesShortBytesToVoice) {
  test::Connected bed({}, 80ms);
  // The two flows take 0.94 of it.
  bed.path_from(0).options().bits_per_second = 1.35e6;
  const Trace trace =
      generate_trace({.name = "gilbert-elliott", .duration = 120s, .loss = 0.05, .burst = 3});
  for (int side = 0; side < 2; ++side) bed.path_from(side).play(trace, bed.now());
  Call pictures(bed);
  Call voice(bed, 0, 10002);
  for (int tick = 0; tick < 6000; ++tick, bed.run_for(20ms)) {
    voice.send();
    if (tick % 2 == 0) send_frame(bed, pictures, 6);
  }
  bed.run_for(1s);
  std::array<double, 2> overheads{};
  for (const FlowStatus& flow : bed.host(0).status().flows) {
    EXPECT_EQ(flow.video, flow.key == pictures.header.key);
    overheads[flow.video ? 1 : 0] = static_cast<double>(flow.counters.repair_bytes) /
                                    static_cast<double>(flow.counters.payload_bytes);
  }
  EXPECT_GT(overheads[0], 3 * overheads[1]);
  EXPECT_LT(voice.lost(), 6000 * 0.05 / 2);
}

// Marks make a unit's head longer, and so the packet that a symbol size must serve.
TEST(Video, PacketsOfAnySizeAndMarksArriveWholeAndInTime) {
  for (uint64_t seed = 1; seed <= 12; ++seed) {
    const bool ordered = seed % 3 != 0;
    test::Connected bed({seed % 2 == 0 ? Scheme::kAuto : Scheme::kAdaptive,
                         ordered ? Delivery::kOrdered : Delivery::kAuto},
                        80ms, seed);
    Dice dice(seed);
    const auto pick = [&](size_t count) {
      return static_cast<size_t>(dice.uniform() * static_cast<double>(count));
    };
    const Trace trace = generate_trace({.name = "gilbert-elliott",
                                        .seed = seed,
                                        .duration = 10s,
                                        .loss = 0.15,
                                        .burst = 1.0 + static_cast<double>(seed % 6)});
    bed.path_from(0).play(trace, bed.now());
    Call call(bed);
    const size_t largest = 120 + pick(2000);
    for (int frame = 0; frame < 300; ++frame, bed.run_for(33ms)) {
      for (size_t left = 1 + pick(12); left > 0; --left) {
        call.header.ttl = static_cast<uint8_t>(63 + pick(2));
        call.send(dice.chance(0.7) ? largest : 4 + pick(largest));
      }
    }
    bed.run_for(1s);
    EXPECT_EQ(call.corrupt + call.duplicates + (ordered ? call.out_of_order : 0), 0U) << seed;
    EXPECT_LE(call.longest_delay(), 80ms + 100ms + 5ms) << seed;
    const PeerCounters& heard = bed.host(1).peer().counters();
    EXPECT_EQ(heard.malformed_frames, 0U) << seed;
    EXPECT_GT(heard.repaired_by_parity + heard.repaired_by_resending, 0U) << seed;
  }
}

TEST(Video, APeersWildSpansHoldBoundedMemoryAndDeliverNothingUnsent) {
  test::RoguePeer rogue;
  const std::vector<uint8_t> symbols(1280, 0xff);
  for (wire::FlowId id = 0; id < 400; ++id) {
    rogue.send(rogue.proven(test::RoguePeer::open(id)));
    for (uint16_t key = 0; key < 8; ++key) {
      rogue.send(wire::SpanFrame{
          id, {key * 40, fec::SpanParity::kMaxPackets, 0, 0, key, 160, {}, symbols}});
    }
  }
  EXPECT_TRUE(rogue.delivered.empty());
  EXPECT_LE(rogue.log_lines.size(), 2U);
  rogue.wait(2min);
  EXPECT_TRUE(rogue.status().flows.empty());
}

}  // namespace
}  // namespace fectun::sim
