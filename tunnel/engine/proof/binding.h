// How one of a peer's flows arrives without fectun, and so how its packets are delivered.
#pragma once

#include "tunnel/engine/path/path.h"
#include "tunnel/engine/proof/watchlist.h"
#include "tunnel/wire/frames.h"

namespace fectun {

struct Binding {
  // Several times the longest that a sender leaves a flow unprobed.
  static constexpr Duration kTerm = 15s;

  FlowKey key;
  FlowKey inside;  // past this host's NAT
  Framing framing{};
  // The latest probe, as it left and as it arrived.
  wire::Marks sent{};
  wire::Marks seen{};
  Time renewed = kNever;
  bool moved = false;
  int lone_twins = 0;    // since the last pair
  int lookups_left = 0;  // of `inside`, which is known only once a real packet has come
  Watchlist::Lead lead{};
  LinkPair links{};           // by which its probes came
  bool to_link = false;       // its destination was that link's address
  Migrations::Handle held{};  // the address to which it goes, if that is a link's

  wire::Verdict standing(Time now) const {
    if (moved) return wire::Verdict::kMoved;
    return now > renewed + kTerm ? wire::Verdict::kUnproven : wire::Verdict::kAccepted;
  }

  // What the path would have made of a packet's TOS and TTL.
  wire::Marks on_arrival(wire::Marks marks) const {
    if (marks.tos >> 2 == sent.tos >> 2)
      marks.tos = (seen.tos & ~kEcnMask) | (marks.tos & kEcnMask);
    marks.ttl = static_cast<uint8_t>(std::clamp(marks.ttl - sent.ttl + seen.ttl, 1, 255));
    return marks;
  }
};

}  // namespace fectun
