// Link files, and what the engine makes of recorded pairs.
#include <gtest/gtest.h>

#include <filesystem>

#include "sim/experiment.h"
#include "tests/support/public_data.h"

namespace fectun::sim {
namespace {

constexpr Experiment kCall{.protection = {}, .path = {}, .interval = 20ms, .size = 172};

std::string fault_in(std::string_view content) {
  try {
    parse_recording(content);
  } catch (const UserError& error) {
    return error.what();
  }
  return "";
}

Link steady(Duration delay, size_t slots, bool metered = false) {
  return {{Trace(slots), std::vector(slots, delay)}, metered};
}

TEST(LinkFiles, ReadTheSameHoweverTheyWereSaved) {
  for (const char* content : {"12.5\nx\n30\n", "\xef\xbb\xbf# ms\r\n 12.50,\r\nX\r\n\r\n\"3e1\""}) {
    const Recording recording = parse_recording(content);
    EXPECT_EQ(recording.lost, (Trace{0, 1, 0}));
    EXPECT_EQ(recording.delays, (std::vector<Duration>{12500us, 0ms, 30ms}));
  }
}

TEST(LinkFiles, HaveTheirFaultsNamed) {
  const auto expect = [](std::string_view content, const char* words) {
    EXPECT_NE(fault_in(content).find(words), std::string::npos) << fault_in(content);
  };
  expect("10\n\n12ms\n", "line 3 is \"12ms\", but each line must be a delay");
  for (const char* value : {"nan", "inf", "0x10", "1,5", "1 2", "-", "1e"}) expect(value, "line 1");
  expect("10\n-1\n", "line 2 is \"-1\", but a delay cannot be negative");
  expect("1e99", "over an hour");
  expect("# nothing\n", "it is empty");
  expect(std::string_view("\0\1\0", 3), "--trace");
}

TEST(LinkFiles, APacketOvertakesNoOtherAndTheFloorCountsAnyLinkAtAnyTime) {
  std::array links{steady(10ms, 1000), steady(50ms, 1000)};
  links[0].recording.delays[100] = 200ms;
  EXPECT_DOUBLE_EQ(run(kCall, std::span(links).first(1)).raw_loss, 5.0 / 500);
  EXPECT_EQ(run(kCall, links).duplicated_loss, 0);

  for (Link& link : links) std::fill_n(&link.recording.lost[500], 20, 1);
  const Result result = run(kCall, links);
  EXPECT_DOUBLE_EQ(result.duplicated_loss, 10.0 / 500);
  EXPECT_DOUBLE_EQ(result.floor, 5.0 / 500);
}

TEST(LinkFiles, ACleanFirstLinkLeavesTheMeteredOneAlmostUnused) {
  for (const bool two_way : {false, true}) {
    for (const Duration delay : {1ms, 18ms, 90ms}) {
      Experiment experiment = kCall;
      experiment.two_way = two_way;
      const Result result =
          run(experiment, std::array{steady(delay, 6000), steady(30ms, 6000, true)});
      EXPECT_EQ(result.loss + result.reverse_loss, 0);
      EXPECT_GT(result.metered_share, 0);
      EXPECT_LT(result.metered_share, 0.02);
    }
  }
}

// The spare is too slow to fill a hole, and each parity meets a little jitter.
TEST(LinkFiles, ParityRepairsALongLinkThoughCopiesTakePartOfTheCap) {
  std::array links{steady(70ms, 30000), steady(60ms, 30000, true)};
  Recording& first = links[0].recording;
  for (size_t slot = 0; slot < first.lost.size(); ++slot) {
    first.delays[slot] += 1ms * (slot % 5);
    const bool is_outage = slot % 1000 >= 980;
    first.lost[slot] = slot % 100 == 50 || is_outage ? 1 : 0;
  }
  Trace only_outages = first.lost;
  for (size_t slot = 50; slot < only_outages.size(); slot += 100) only_outages[slot] = 0;
  const double with_holes = run(kCall, links).loss;
  first.lost = only_outages;
  EXPECT_LT(with_holes - run(kCall, links).loss, 0.02 / 10);
}

class RecordedLinks : public testing::Test {
 protected:
  void SetUp() override {
    if (!std::filesystem::exists(trace_path("links")))
      GTEST_SKIP() << "FECTUN_TRACES names no folder with the traces";
  }
  static Link load(const std::string& name, Duration added = {}) {
    Link link{read_recording(trace_path("links/" + name + ".txt"))};
    for (Duration& delay : link.recording.delays) delay += added;
    return link;
  }
};

TEST_F(RecordedLinks, APairLosesLittleMoreThanSendingEverythingTwice) {
  for (const auto& [first, second] :
       {std::pair("drive.atnt", "drive.tmobile"), std::pair("walk.wifi", "walk.cellular")}) {
    for (const Duration added : {0ms, 50ms}) {
      SCOPED_TRACE(testing::Message() << first << " + " << added.count());
      std::array links{load(first, added), load(second)};
      const Result free = run(kCall, links);
      EXPECT_LE(free.loss, 1.1 * free.duplicated_loss + 0.00005);
      EXPECT_LT(free.overhead, 0.4);
      links[1].metered = true;
      const Result sparing = run(kCall, links);
      EXPECT_LE(sparing.loss, 1.5 * sparing.duplicated_loss + 0.0001);
      EXPECT_LE(sparing.metered_share, 0.35);
      EXPECT_EQ(free.duplicates + free.corrupt + sparing.duplicates + sparing.corrupt, 0U);
    }
  }
}

TEST_F(RecordedLinks, AMeteredLinkTakesWifiBelowItsOwnFloor) {
  std::array links{Link{{read_trace(trace_path("wifi-60.bin"))}}, load("drive.tmobile")};
  links[1].metered = true;
  EXPECT_LT(run(kCall, links).loss, run(kCall, std::span(links).first(1)).floor / 3);
}

TEST_F(RecordedLinks, OneAloneIsNoWorseForFectun) {
  for (const char* name : {"5g", "drive.atnt", "drive.tmobile", "lte", "starlink", "voip-stress",
                           "walk.cellular", "walk.wifi"}) {
    const Result result = run(kCall, std::array{load(name)});
    // In a queue that is draining, a datagram of ours can hold up a packet that was barely in time.
    EXPECT_LE(result.loss, result.raw_loss + 2e-5) << name;
  }
}

}  // namespace
}  // namespace fectun::sim
