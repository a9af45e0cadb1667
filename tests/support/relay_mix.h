// Relayed calls, one after another, each with a path and a fault that a seed picks.
#pragma once

#include <gtest/gtest.h>

#include "sim/channel.h"
#include "tests/support/relayed.h"

namespace fectun::test {

class RelayMix {
 public:
  // An odd seed gives the site two links.
  explicit RelayMix(uint64_t seed)
      : bed(
            [=](Relayed& hosts) {
              for (uint64_t link = 0; seed % 2 == 1 && link < 2; ++link)
                hosts.add_link(0, link == 1, one_way(10ms));
            },
            seed),
        dice_(seed) {
    bed.filter = [this](sim::Transit& transit) {
      return bed.now() >= outage_until_ && transit.links[0] != silent_link_ && !dice_.chance(loss_);
    };
  }

  // Whatever happens, the call ends up working, and keeps its address unless a daemon was away.
  void run_episode() {
    loss_ = dice_.uniform() * dice_.uniform() * 0.15;
    bed.answers_pings = pick(4) != 0;
    bed.relay().refuses_when_dead = pick(2) == 0;
    const bool ice = pick(2) == 0;
    Meeting meeting(bed, ice, static_cast<uint16_t>(10000 + 2 * (calls++ % 10000)));
    meeting.talk(1s * (3 + pick(10)));
    const std::string before = meeting.sources();
    const int fault = pick(24) == 0 ? 8 : pick(8);
    SCOPED_TRACE(testing::Message() << "call " << calls << ", fault " << fault << ", ice " << ice);
    const bool may_move = break_something(fault, meeting);
    meeting.talk(15s);
    const size_t lost = meeting.lost(bed.now() - 10s);
    if (meeting.sources().ends_with('B') && fault != 8) {
      ++relayed_calls;
      EXPECT_LE(lost, 10U) << "of 500, at a loss of " << loss_;
    } else {
      EXPECT_LT(lost, 110U) << "it did not recover";
    }
    EXPECT_TRUE(may_move || meeting.sources() == before) << meeting.sources();
    EXPECT_TRUE(may_move || before != "B" || meeting.doubled == 0) << meeting.doubled;
    // Until a starved daemon takes calls again.
    if (fault == 8) bed.run_for(17min);
  }

  Relayed bed;
  size_t calls = 0;
  size_t relayed_calls = 0;

 private:
  static constexpr size_t kNoLink = 99;

  int pick(int count) { return static_cast<int>(dice_.uniform() * count); }

  // Returns whether that may change the call's address.
  bool break_something(int fault, Meeting& meeting) {
    sim::Testbed::Host& host = bed.host(pick(2));
    sim::Testbed::Host& site = bed.site();
    if (fault == 0) {
      outage_until_ = bed.now() + 100ms * pick(50);
      meeting.talk(5s);
      return !bed.answers_pings;
    }
    if (fault == 1) {
      host.kill();
      meeting.talk(20ms * pick(200));
      host.start();
    } else if (fault == 2) {
      bed.relay().frozen = true;
      meeting.talk(20ms * pick(200));
      bed.relay().frozen = false;
    } else if (fault == 3) {
      (site.uplinks.empty() ? site.endpoint : site.uplinks[0].endpoint).port =
          static_cast<uint16_t>(1024 + pick(8000));
    } else if (fault == 4) {
      bed.run_for(1s * pick(300));
    } else if (fault == 5) {
      host.reload();
    } else if (fault == 8) {
      for (int left = 40; left > 0; --left) {
        meeting.talk(100ms);
        host.engine().handle_stall(98ms, host.clock());
      }
    } else if (!site.uplinks.empty()) {
      silent_link_ = pick(2);
      meeting.talk(20ms * pick(1000));
      silent_link_ = kNoLink;
    }
    return fault <= 2 || !bed.answers_pings;
  }

  sim::Dice dice_;
  double loss_ = 0;
  size_t silent_link_ = kNoLink;
  Time outage_until_ = kLongAgo;
};

}  // namespace fectun::test
