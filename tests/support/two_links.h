// A host with two links, a peer with one, and a call both ways between them.
#pragma once

#include "tests/support/proving.h"

namespace fectun::test {

struct LinkSetup {
  Duration first = 10ms;
  Duration second = 10ms;
  bool metered = false;  // the second
  uint64_t seed = 1;
  std::function<void(Proving&)> adjust{};
};

struct TwoLinks : Proving {
  explicit TwoLinks(const LinkSetup& setup = {})
      : Proving(setup.seed, setup.first, [&](Proving& bed) {
          bed.add_link(0, false);
          bed.add_link(0, setup.metered, one_way(setup.second));
          if (setup.adjust) setup.adjust(bed);
        }) {
    filter = [this](const sim::Transit& transit) { return !silent[transit.links[0]]; };
  }

  void talk(Duration duration, size_t size = 172) {
    for (const Time end = now() + duration; now() < end; run_for(20ms)) {
      out.send(size);
      back.send(size);
    }
  }
  // Returns once both directions are in the tunnel.
  Time start_call() {
    talk(1s);
    return now();
  }

  sim::Uplink& uplink(size_t link) { return host(0).uplinks[link]; }
  uint64_t bytes_on(size_t link) {
    return path_from(0, link).bytes_entered() + path_from(1, link).bytes_entered();
  }
  // As that host's status has it.
  LinkStatus link(int side, size_t index) {
    for (const LinkStatus& each : host(side).status().links) {
      if ((side == 0 ? each.device : each.peer_device) == fmt::format("link{}", index + 1))
        return each;
    }
    return {std::nullopt, "", "", false, LinkState::kAbsent};
  }

  std::array<bool, kMaxLinks + 1> silent{};
  Call out{*this, 0, 10000};
  Call back{*this, 1, 10000};
};

}  // namespace fectun::test
