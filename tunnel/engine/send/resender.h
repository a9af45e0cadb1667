// Watches a peer's unacknowledged packets, and offers each occasion for a copy to its flow's
// planner.
#pragma once

#include <vector>

#include "tunnel/engine/send/sent_packet.h"

namespace fectun {

// A copy sent by the packet's deadline still arrives in time. The occasions are each hole that an
// ack shows, and the points of a grid that ends at the deadline. While nothing casts doubt on a
// packet, it only waits in a queue.
class Resender {
 public:
  struct Packet : SentPacket {
    Duration step{};     // of its grid
    Duration stagger{};  // how long its copy waits after a hole
  };

  Resender(const Paths& paths, Copier& flows) : paths_(paths), flows_(flows) {}

  void track(const Packet& packet) { in_flight_.push_back(packet); }
  // Call it in every poll.
  void run(bool has_new_acks, Time now);
  Time next_deadline() const { return std::min(next_doubt_, next_occasion_); }
  void clear();

 private:
  // Past this many, a packet's oldest are forgotten.
  static constexpr size_t kMaxOccasions = 14;
  static constexpr int64_t kNotSent = -1;

  struct Offer {
    Time time;
    int64_t datagram = kNotSent;
    estimator::CopyRecord::Kind kind = 0;
    bool asked = false;  // acks pointed to this very packet's loss
  };
  struct Doubted {
    Packet packet;
    Time next_occasion;
    int64_t latest;          // the datagram of its latest attempt
    bool hole_seen = false;  // in that
    bool arrived = false;
    size_t count = 0;
    std::array<Offer, kMaxOccasions> offers{};

    std::span<const Offer> offered() const { return std::span(offers).first(count); }
  };

  Path& path_of(const Packet& packet) const { return paths_[packet.datagram.path]; }
  void find_doubts(Time now);
  Time doubted_from(const Packet& packet, Time first_occasion, Time now) const;
  // Returns whether the packet is done with.
  bool attend(Doubted& doubted, Time now);
  void review(const Doubted& doubted) const;
  void offer(Doubted& doubted, Time now);

  const Paths& paths_;
  Copier& flows_;
  RingQueue<Packet> in_flight_;
  std::vector<Doubted> doubted_;
  Time next_doubt_ = kNever;
  Time next_occasion_ = kNever;
};

}  // namespace fectun
