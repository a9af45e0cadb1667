// What a metered link carries as its month is used up.
#include <gtest/gtest.h>

#include "tests/support/relayed.h"
#include "tests/support/two_links.h"
#include "tunnel/daemon/usage.h"

namespace fectun::test {
namespace {

constexpr uint64_t kLimit = 100'000'000;

LinkSetup limited_backup() {
  return {.metered = true,
          .adjust = [](Proving& bed) { bed.host(0).policy.links[1].monthly_limit = kLimit; }};
}

void set_used(sim::Testbed& bed, const char* device, uint64_t bytes) {
  bed.host(0).engine().meter().set_used(device, bytes);
  bed.run_for(100ms);
}

TEST(MonthlyLimit, CountsBothDirectionsAndStopsAtTheLimitUntilTheNextMonth) {
  TwoLinks bed(limited_backup());
  bed.start_call();
  bed.silent[0] = true;
  bed.talk(5s);
  EXPECT_NEAR(bed.host(0).engine().meter().used("link2"), bed.bytes_on(1), 2000);
  const uint64_t before = bed.bytes_on(1);
  set_used(bed, "link2", kLimit - 50'000);
  bed.talk(5s);
  const uint64_t at_limit = bed.bytes_on(1);
  EXPECT_NEAR(at_limit - before, 50'000, 2500);
  EXPECT_EQ(bed.link(0, 1).state, LinkState::kAtLimit);
  bed.talk(60s);
  bed.silent[0] = false;
  bed.talk(60s);
  EXPECT_EQ(bed.bytes_on(1), at_limit);
  EXPECT_EQ(bed.link(1, 1).state, LinkState::kAtLimit);

  set_used(bed, "link2", 0);
  bed.talk(3s);
  const Time cut = bed.now();
  bed.silent[0] = true;
  bed.talk(3s);
  bed.run_for(1s);
  EXPECT_EQ(bed.out.lost(cut) + bed.back.lost(cut), 0U);
}

TEST(MonthlyLimit, FromFourFifthsTheBackupCarriesVoiceAndNoVideo) {
  for (const uint64_t percent : {70, 80}) {
    TwoLinks bed(limited_backup());
    std::array videos{Call(bed, 0, 12000), Call(bed, 1, 12000)};
    const auto meet = [&](Duration duration) {
      for (const Time end = bed.now() + duration; bed.now() < end; bed.talk(20ms)) {
        for (Call& video : videos) video.send(1200);
      }
    };
    set_used(bed, "link2", kLimit / 100 * percent);
    meet(2s);
    const Time cut = bed.now();
    bed.silent[0] = true;
    meet(10s);
    bed.run_for(1s);
    EXPECT_EQ(bed.out.lost(cut) + bed.back.lost(cut), 0U);
    for (const Call& video : videos) EXPECT_EQ(video.lost(cut), percent == 80 ? 500U : 0U);
  }
}

TEST(MonthlyLimit, OnTheOnlyLinkCallsGoOnAsTheyWouldWithoutFectun) {
  Proving bed(1, 10ms, [](Proving& hosts) {
    hosts.add_link(0, true);
    hosts.host(0).policy.links[0].monthly_limit = kLimit;
  });
  std::array calls{Call(bed, 0, 10000), Call(bed, 1, 10000), Call(bed, 0, 12000),
                   Call(bed, 1, 12000)};
  const auto meet = [&](Duration duration) {
    for (const Time end = bed.now() + duration; bed.now() < end; bed.run_for(20ms)) {
      for (Call& call : calls) call.send(call.header.key.source.port == 12000 ? 1200 : 172);
    }
  };
  meet(2s);
  set_used(bed, "link1", kLimit / 10 * 9);
  Time since = bed.now();
  meet(2s);
  for (size_t call = 0; call < 4; ++call)
    EXPECT_NEAR(calls[call].bypassed(since), call < 2 ? 0 : 100, 1);

  set_used(bed, "link1", kLimit);
  size_t datagrams = 0;
  bed.filter = [&](sim::Transit& transit) {
    return (datagrams += transit.bypassed && transit.bytes.size() > 20 ? 0 : 1) != SIZE_MAX;
  };
  meet(20s);
  bed.run_for(30min);
  EXPECT_EQ(datagrams, 0U);
  for (const Call& call : calls) EXPECT_EQ(call.lost() + call.duplicates, 0U);

  set_used(bed, "link1", 0);
  meet(5s);
  since = bed.now();
  meet(1s);
  for (const Call& call : calls) EXPECT_EQ(call.bypassed(since), 0U);
}

TEST(MonthlyLimit, RelayedVideoKeepsItsAddressOnTheLinkThatItWouldTakeAnyway) {
  for (const size_t limited : {0, 1}) {
    Relayed bed([&](Relayed& hosts) {
      for (size_t link = 0; link <= limited; ++link)
        hosts.add_link(0, link == limited, one_way(10ms));
      hosts.site().policy.links[limited].monthly_limit = kLimit;
      hosts.site().policy.rules[0].protection = fixed(2, 2);
    });
    // The backup alone has IPv6.
    bed.site().engine().set_survey(
        {.default_devices = {bed.site().uplinks[0].device, bed.site().uplinks[limited].device}});
    set_used(bed, limited == 0 ? "link1" : "link2", kLimit / 10 * 9);
    Meeting meeting(bed);
    const std::array<uint8_t, 1200> video{0x80, 0, 0, 0, 0xff};
    const auto meet = [&](Duration duration) {
      for (const Time end = bed.now() + duration; bed.now() < end; meeting.talk(20ms))
        bed.site().send({meeting.key, 0, 64, video});
    };
    meeting.talk(1s);
    meet(2s);
    bed.filter = [&](sim::Transit& transit) { return transit.links[0] == limited; };
    const uint64_t before = bed.path_from(0, limited).bytes_entered();
    meet(10s);
    const uint64_t each_tick = (bed.path_from(0, limited).bytes_entered() - before) / 500;
    EXPECT_EQ(meeting.sources(), "B");
    EXPECT_EQ(meeting.lost(), 0U);
    EXPECT_NEAR(each_tick, limited == 0 ? 1450 : 250, 50);
  }
}

TEST(MonthlyLimit, ARelayedCallGoesDirectlyAsSoonAsItsOnlyLinkIsUsedUp) {
  Relayed bed([](Relayed& hosts) {
    hosts.add_link(0, true, one_way(10ms));
    hosts.site().policy.links[0].monthly_limit = kLimit;
  });
  Meeting meeting(bed, false);
  meeting.talk(2s);
  bed.site().engine().meter().set_used("link1", kLimit - 5000);
  meeting.talk(3s);
  EXPECT_EQ(meeting.sources(), "BA");
  EXPECT_LE(meeting.lost(), 3U);
}

TEST(MonthlyLimit, TheMonthStartsOnItsDayOrOnAShortMonthsLast) {
  using namespace std::chrono;
  const auto start = [](year_month_day today, unsigned first) {
    return year_month_day(start_of_month(today, first));
  };
  EXPECT_EQ(start(2027y / 1 / 14, 15), 2026y / 12 / 15);
  EXPECT_EQ(start(2027y / 1 / 15, 15), 2027y / 1 / 15);
  EXPECT_EQ(start(2027y / 2 / 27, 31), 2027y / 1 / 31);
  EXPECT_EQ(start(2027y / 2 / 28, 31), 2027y / 2 / 28);
  EXPECT_EQ(start(2028y / 3 / 30, 31), 2028y / 2 / 29);
}

TEST(MonthlyLimit, ACountThatIsNoWholeNumberIsDamage) {
  const auto with = [](const char* bytes) {
    return parse_usage_file(
        fmt::format(R"({{"format":1,"links":{{"wan":{{"day":20000,"bytes":{}}}}}}})", bytes));
  };
  EXPECT_EQ(with("5000000000").at("wan").bytes, 5'000'000'000U);
  for (const char* bytes : {"-1", "1.5", "2e128", "true"}) EXPECT_THROW(with(bytes), UserError);
}

}  // namespace
}  // namespace fectun::test
