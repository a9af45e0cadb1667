// A flow that is too fast to be a call is left direct.
#include <gtest/gtest.h>

#include "tests/support/proving.h"
#include "tests/support/relayed.h"

namespace fectun::test {
namespace {

void pour(Call& flow, int megabits, Duration duration) {
  flow.talk(duration, Duration(8 * 1000 / megabits), 1000);
}

TEST(Bulk, LeavesTheTunnelAtOnceAndForGoodWithWhatAnswersIt) {
  for (const bool is_rtp : {false, true}) {
    Proving bed;
    Call call(bed, 0, 10002);
    Call flow(bed);
    Call acks(bed, 1);
    flow.is_rtp = acks.is_rtp = is_rtp;
    call.prove();
    flow.prove();
    acks.prove();
    const Time began = bed.now();
    for (int round = 0; round < 350; ++round) {
      call.send();
      acks.send();
      pour(flow, round < 25 ? 100 : 1, 20ms);
    }
    bed.run_for(200ms);
    EXPECT_LT(last_sent(flow, false), began + 150ms);
    EXPECT_EQ(bed.cause(), BypassReason::kBulk);
    EXPECT_EQ(flow.lost() + flow.duplicates + call.lost() + call.bypassed() + acks.lost(), 0U);
    // The way back of a video may be a call.
    EXPECT_EQ(acks.packets.back().bypassed, !is_rtp);
  }
}

TEST(Bulk, IsNotVideoWithLargeKeyFrames) {
  Proving bed;
  Call video(bed);
  video.prove();
  for (int frame = 0; frame < 90; ++frame, bed.run_for(33ms)) {
    for (int left = frame % 45 == 0 ? 500 : 45; left > 0; --left) video.send(1200);
  }
  EXPECT_EQ(video.bypassed(), 0U);
}

TEST(Bulk, ARuleCanRaiseTheLimitInMidFlow) {
  Proving bed;
  Call flow(bed);
  pour(flow, 40, 1s);
  EXPECT_EQ(bed.cause(), BypassReason::kBulk);
  bed.host(0).policy.rules[0].protection.max_rate = 50'000'000;
  bed.host(0).reload();
  pour(flow, 40, 2s);
  EXPECT_EQ(flow.bypassed(bed.now() - 1s), 0U);
}

TEST(Bulk, ASocketThatBeganAsAMeetingLeavesTheRelayUnlessItIsMedia) {
  for (const auto& [is_media, is_download] :
       {std::pair(false, false), {true, false}, {false, true}, {true, true}}) {
    Relayed bed;
    const Endpoint service = at("203.0.113.9", 3478);
    const Endpoint outer = ask(bed, 50000, service, stun_request());
    ASSERT_TRUE(is_relays(bed, outer));
    const std::vector<uint8_t> payload(1000, is_media ? 0x80 : 0x17);
    for (int round = 0; round < 1500; ++round, bed.wait(1ms)) {
      for (int left = is_download ? 5 : 0; left > 0; --left)
        bed.answer({{service, outer}, 0, 64, payload});
      for (int left = is_download ? 1 : 5; left > 0; --left)
        bed.site().send({{{bed.site().endpoint.address, 50000}, service}, 0, 64, payload});
    }
    EXPECT_EQ(bed.fate_of(service), is_media ? "relayed" : "bulk");
  }
}

}  // namespace
}  // namespace fectun::test
