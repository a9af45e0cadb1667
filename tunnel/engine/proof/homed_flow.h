// A watched flow, and the listed link by which it would leave without fectun: its home.
#pragma once

#include "tunnel/engine/context.h"
#include "tunnel/engine/path/path.h"

namespace fectun {

struct HomedFlow {
  UdpPacket header;  // of its latest packet
  FlowKey inside;
  Framing framing;
  LinkPair links;          // by which its probes go
  std::string link;        // the name of ours
  bool is_own = false;     // its source was a link's address, before NAT
  bool from_link = false;  // and after
  bool left_home = false;
  Migrations::Handle tether;
  Migrations::Handle held;

  void find_link(const LocalLinks& listed);
  bool has_lost_address(const LocalLinks& listed) const;
  // Whether `device` is its own link, back as a new device.
  bool is_new_home(const LocalLinks& listed, uint32_t device) const;

  // Migrations it if it has a link, and lets go if it has none.
  void update_tether(Context& engine);
  void untether() { tether = held = nullptr; }
  // Tells its tether, which it must have, whether it is at home.
  void follow_link(Context& engine);
};

}  // namespace fectun
