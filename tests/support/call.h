// A call across a testbed that checks every packet it receives.
#pragma once

#include <fmt/format.h>

#include "sim/testbed.h"

namespace fectun::test {

struct Connected;

class Call {
 public:
  struct Packet {
    Time sent;
    size_t size = 0;
    Time arrived = kNever;
    bool bypassed = false;
  };

  // From host `from` to the other, whose on_receive it joins.
  explicit Call(sim::Testbed& bed, int from = 0, uint16_t port = 10000);
  // The same, and it is proven first.
  explicit Call(Connected& bed, int from = 0, uint16_t port = 10000);
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;

  // Sends packets that are not recorded, until the next one would take the tunnel.
  void prove();
  // At least 4 bytes.
  void send(size_t size = 172);
  // Sends, then waits an interval, until `duration` has passed.
  void talk(Duration duration, Duration interval = 20ms, size_t size = 172);

  // Among the packets sent from `since` on. Let the path drain first.
  size_t lost(Time since = kLongAgo) const;
  size_t bypassed(Time since = kLongAgo) const;
  Duration longest_delay(Time since = kLongAgo) const;

  bool is_rtp = true;  // where its packets are large enough
  UdpPacket header;    // for the next packets
  UdpPacket last_received;
  std::vector<Packet> packets;
  size_t duplicates = 0;
  size_t corrupt = 0;
  size_t probes = 0;  // that no daemon caught
  size_t out_of_order = 0;

 private:
  void receive(const UdpPacket& packet, bool bypassed);
  bool has_rtp_header(size_t size) const;
  Bytes payload_of(uint32_t number, size_t size);

  sim::Testbed& bed_;
  int from_;
  uint32_t newest_ = 0;
  std::vector<uint8_t> payload_;
};

sim::PathOptions one_way(Duration delay);
Protection scheme(Scheme scheme, double max_overhead = 1);
Protection fixed(int burst, int random, Delivery delivery = Delivery::kOrdered);

// Two hosts that have just connected over a clean path.
struct Connected : sim::Testbed {
  explicit Connected(const Protection& protection = {}, Duration delay = 10ms, uint64_t seed = 1);

  // Loses all that enters the path from now on, both ways, for `duration`.
  void outage(Duration duration);
};

}  // namespace fectun::test
