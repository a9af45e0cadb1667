// Copies to the backup link whatever the active link does not acknowledge in time.
#pragma once

#include <ranges>

#include "tunnel/engine/send/sent_packet.h"

namespace fectun {

// A late ack most likely means an outage. So all that is unacknowledged is copied, and then each
// new packet too, until acks are on time again.
class BackupCopier {
 public:
  BackupCopier(const Paths& paths, Copier& copier) : paths_(paths), copier_(copier) {}

  void track(const SentPacket& packet) {
    Watched& watched = watched_.push_back({packet});
    if (paths_.doubts_active(packet.deadline - packet.sent, packet.sent))
      copy(watched, packet.sent);
  }

  // A copy on its own link has arrived.
  void on_copy_arrived(const SentPacket& packet) {
    const auto indexes = std::views::iota(size_t{0}, watched_.size());
    auto at = std::ranges::lower_bound(indexes, packet.sent, {},
                                       [&](size_t index) { return watched_[index].packet.sent; });
    for (; at != indexes.end() && watched_[*at].packet.sent == packet.sent; ++at) {
      Watched& watched = watched_[*at];
      if (watched.packet.flow != packet.flow || watched.packet.sequence != packet.sequence)
        continue;
      watched.done = true;
      return;
    }
  }

  // Call it in every poll.
  void run(Time now) {
    next_deadline_ = kNever;
    if (!paths_.are_several()) return clear();
    for (; !watched_.empty(); watched_.pop_front(), copied_ -= copied_ > 0 ? 1 : 0) {
      Watched& oldest = watched_.front();
      const SentPacket& packet = oldest.packet;
      const Path& path = paths_[packet.datagram.path];
      const SentHistory::Fate fate = path.history().fate(packet.datagram.number);
      const Path* other = paths_.other_than(path);
      if (fate == SentHistory::Fate::kReceived || other == nullptr) continue;
      const Duration budget = packet.deadline - packet.sent;
      const bool is_hole = fate == SentHistory::Fate::kMissing;
      const Duration patience =
          is_hole ? estimator::patience_after_loss(path.view(now), other->view(now), budget)
                  : estimator::patience(path.view(now), other->view(now), path.ack_wait(), budget);
      if (now < packet.sent + patience && path.is_up()) {
        next_deadline_ = packet.sent + patience;
        break;
      }
      if (!is_hole) {
        troubled_ = path.id();
        troubled_until_ = now + kTroubleTime;
      }
      copy(oldest, now);
    }
    if (now >= troubled_until_) return;
    for (; copied_ < watched_.size(); ++copied_) {
      if (watched_[copied_].packet.datagram.path == troubled_) copy(watched_[copied_], now);
    }
  }

  Time next_deadline() const { return next_deadline_; }
  void clear() {
    watched_.clear();
    copied_ = 0;
    next_deadline_ = kNever;
  }

 private:
  // Longer than the gap between two packets of a call, each of which renews it by being late.
  static constexpr Duration kTroubleTime = 30ms;

  struct Watched {
    SentPacket packet;
    bool done = false;  // it was copied, or needs no copy
  };

  void copy(Watched& watched, Time now) {
    const DatagramId& datagram = watched.packet.datagram;
    const Path& path = paths_[datagram.path];
    Path* other = paths_.other_than(path);
    if (!std::exchange(watched.done, true) && other != nullptr &&
        path.history().fate(datagram.number) != SentHistory::Fate::kReceived) {
      copier_.resend(watched.packet, *other, now);
    }
  }

  const Paths& paths_;
  Copier& copier_;
  RingQueue<Watched> watched_;
  size_t copied_ = 0;  // so many at the front are done
  PathId troubled_ = 0;
  Time troubled_until_ = kLongAgo;
  Time next_deadline_ = kNever;
};

}  // namespace fectun
