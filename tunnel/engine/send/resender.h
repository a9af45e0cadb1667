// Decides which of a peer's packets to send again on their own path, and when.
#pragma once

#include <vector>

#include "tunnel/engine/send/sent_packet.h"

namespace fectun {

// A copy sent by the packet's deadline still arrives in time. While acks flow, a copy follows each
// hole. When they stop, the path is probably down both ways and only blind copies can catch the
// moment it returns, so they repeat on a grid that ends at the deadline.
class Resender {
 public:
  struct Packet : SentPacket {
    Duration step{};  // of its grid
  };

  Resender(const Paths& paths, Copier& flows) : paths_(paths), flows_(flows) {}

  // `interval` is that of its flow.
  void track(const SentPacket& sent, Duration interval);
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

  Path& path_of(const Packet& packet) const { return paths_[packet.datagram.path]; }
  // Returns whether the packet is done with.
  bool attend(Overdue& overdue, Time now);
  Time first_copy_time(const Packet& packet) const;
  // Nothing if no copy is wanted now.
  std::optional<double> reserve_for_copy(const Overdue& overdue, Time now) const;

  const Paths& paths_;
  Copier& flows_;
  RingQueue<Packet> in_flight_;
  std::vector<Overdue> overdue_;
  Time next_copy_ = kNever;
};

}  // namespace fectun
