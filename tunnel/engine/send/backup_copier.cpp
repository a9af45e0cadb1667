#include "tunnel/engine/send/backup_copier.h"

#include <ranges>

namespace fectun {
namespace {

// Longer than the gap between two packets of a call, each of which renews it by being late.
constexpr Duration kTroubleTime = 30ms;

}  // namespace

void BackupCopier::track(const SentPacket& packet) {
  Watched& watched = watched_.push_back({packet});
  if (paths_.doubts_active(packet.deadline - packet.sent, packet.sent)) copy(watched, packet.sent);
}

void BackupCopier::on_copy_arrived(const SentPacket& packet) {
  const auto indexes = std::views::iota(size_t{0}, watched_.size());
  auto at = std::ranges::lower_bound(indexes, packet.sent, {},
                                     [&](size_t index) { return watched_[index].packet.sent; });
  for (; at != indexes.end() && watched_[*at].packet.sent == packet.sent; ++at) {
    Watched& watched = watched_[*at];
    if (watched.packet.flow != packet.flow || watched.packet.sequence != packet.sequence) continue;
    watched.done = true;
    return;
  }
}

void BackupCopier::run(Time now) {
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

void BackupCopier::copy(Watched& watched, Time now) {
  const DatagramId& datagram = watched.packet.datagram;
  const Path& path = paths_[datagram.path];
  Path* other = paths_.other_than(path);
  if (!std::exchange(watched.done, true) && other != nullptr &&
      path.history().fate(datagram.number) != SentHistory::Fate::kReceived) {
    copier_.resend(watched.packet, *other, now);
  }
}

void BackupCopier::clear() {
  watched_.clear();
  copied_ = 0;
  next_deadline_ = kNever;
}

}  // namespace fectun
