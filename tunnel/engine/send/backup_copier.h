// Copies to the backup link what the active does not acknowledge in time.
#pragma once

#include "tunnel/engine/send/sent_packet.h"

namespace fectun {

// One late ack more likely starts an outage than not. So it has all that is outstanding copied, and
// each new packet too, until acks are on time again.
class BackupCopier {
 public:
  BackupCopier(const Paths& paths, Copier& copier) : paths_(paths), copier_(copier) {}

  void track(const SentPacket& packet);
  // A copy on its own link has arrived.
  void on_copy_arrived(const SentPacket& packet);
  // Call it in every poll.
  void run(Time now);
  Time next_deadline() const { return next_deadline_; }
  void clear();

 private:
  struct Watched {
    SentPacket packet;
    bool done = false;  // it was copied, or needs no copy
  };

  void copy(Watched& watched, Time now);

  const Paths& paths_;
  Copier& copier_;
  RingQueue<Watched> watched_;
  size_t copied_ = 0;  // so many at the front are done
  PathId troubled_ = 0;
  Time troubled_until_ = kLongAgo;
  Time next_deadline_ = kNever;
};

}  // namespace fectun
