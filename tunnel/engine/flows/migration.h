// What a flow's record keeps, so that the flow can outlive the link by which it leaves.
#pragma once

#include <string>
#include <vector>

#include "tunnel/engine/host/device_output.h"

namespace fectun {

// The one of the policy's links by which a flow would leave without fectun.
struct HomeLink {
  std::string name;        // empty if the policy does not list it
  bool is_own = false;     // the flow's source was a link's address, before NAT
  bool from_link = false;  // and after NAT
};

struct Migration {
  // The flow's headers at one device.
  struct Place {
    FlowKey key;
    uint32_t device = 0;  // 0 if not yet known

    bool operator==(const Place&) const = default;
  };

  // A packet from the peer that waits to be delivered.
  struct Reply {
    UdpPacket header;
    std::vector<uint8_t> payload;
    Framing framing;
    uint8_t link;
    WriteOwner owner;
    Time when;
  };

  MigrationRule rule;
  uint32_t home = 0;       // the device of its own link
  bool left_home = false;  // that link is unusable, or the flow is away
  bool is_away = false;    // its latest packet had other headers than those that were proven
  Time left = kLongAgo;
  Time link_out = kLongAgo;
  std::vector<Place> others{};  // where else it has been seen; the latest last
  // Other sockets with the same port and destination, which must not be taken for it.
  std::vector<MigrationRule> lookalikes{};
  std::vector<Reply> waiting{};
  Registration source_hold{};
};

}  // namespace fectun
