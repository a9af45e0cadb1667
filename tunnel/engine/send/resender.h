// Decides which of a peer's packets to send again, and when.
#pragma once

#include <vector>

#include "fec/packet_window.h"
#include "tunnel/engine/path/paths.h"

namespace fectun {

// A copy sent by the packet's deadline still arrives in time. While acks flow, a copy follows each
// hole. When they stop, the path is probably down both ways and only blind copies can catch the
// moment it returns, so they repeat on a grid that ends at the deadline.
class Resender {
 public:
  struct Packet {
    wire::FlowId flow = 0;
    uint32_t serial = 0;
    fec::Sequence sequence = 0;
    int64_t datagram = 0;
    Time sent;
    Time deadline;
  };

  class Flows {
   public:
    virtual ~Flows() = default;
    // `reserve` is the share of max_overhead that this copy must leave for better ones.
    virtual bool resend(const Packet& packet, double reserve, Time now) = 0;
    virtual void on_copy_arrived(const Packet& packet) = 0;
  };

  Resender(const Paths& paths, Flows& flows) : paths_(paths), flows_(flows) {}

  void track(const Packet& packet) { in_flight_.push_back(packet); }
  // Call after acks, and at next_deadline().
  void run(Time now);
  Time next_deadline() const;
  void clear();

 private:
  struct Overdue {
    Packet packet;
    Time next_copy;
    Time last_sent;
    size_t copies = 0;
    std::array<int64_t, 12> carriers{};  // of the latest copies
  };

  // Returns whether the packet is done with.
  bool attend(Overdue& overdue, Time now);
  Time first_copy_time(const Packet& packet) const;
  // Nothing if no copy is wanted now.
  std::optional<double> reserve_for_copy(const Overdue& overdue, Time now) const;

  const Paths& paths_;
  Flows& flows_;
  RingQueue<Packet> in_flight_;
  std::vector<Overdue> overdue_;
  Time next_copy_ = kNever;
};

}  // namespace fectun
