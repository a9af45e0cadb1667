// What became of the datagrams that we sent, and what that says of the path's timing.
#pragma once

#include "estimator/bottleneck.h"
#include "estimator/risk.h"
#include "tunnel/base/ring_queue.h"
#include "tunnel/wire/frames.h"

namespace fectun {

// A mean and a mean deviation, as in RFC 6298.
class SmoothedDelay {
 public:
  void add(Duration sample);
  bool known() const { return known_; }
  Duration mean() const { return mean_ / kScale; }
  Duration deviation() const { return deviation_ / kScale; }
  Duration bound() const { return mean() + 4 * deviation(); }

 private:
  static constexpr int kScale = 256;
  static constexpr int kGain = 16;

  bool known_ = false;
  Duration mean_{};
  Duration deviation_{};
};

class SentHistory {
 public:
  enum class Fate : uint8_t {
    kUnknown,  // in flight, or never reported on
    kReceived,
    kMissing,  // a later one has arrived
  };
  struct Record {
    Time sent;
    uint16_t size = 0;  // on the wire
    Fate fate = Fate::kUnknown;
    estimator::Risk::Situation situation = 0;
    bool prompt = false;
    bool was_overdue = false;  // its ack was, but it did arrive
    bool ecn_capable = false;
    bool names_link = false;
    bool challenges = false;  // it went to an address that was not yet valid
  };

  explicit SentHistory(int64_t first) : first_(first), largest_(first - 1), settled_(first) {}

  int64_t next_number() const { return first_ + static_cast<int64_t>(records_.size()); }
  void record_sent(const Record& record);

  // Returns the round trip if the ack reports a newer datagram than any before.
  // `unbroken` says that nothing from the peer was lost just before it.
  std::optional<Duration> apply(const wire::AckFrame& ack, bool unbroken, Time now);

  // For an ack that came by another path, and so says nothing of this one's timing.
  void apply_fates(const wire::AckFrame& ack, Time now) { mark(ack, largest_of(ack), now); }

  // Calls visit(number, record) for each datagram whose fate has become final, in order.
  template <typename Visit>
  void settle(Visit&& visit) {
    for (; settled_ <= largest_; ++settled_) {
      const Record& record = *find(settled_);
      if (record.fate == Fate::kMissing && largest_sent_ < record.sent + settling_time()) break;
      if (record.fate == Fate::kMissing) last_loss_ = record.sent;
      if (record.fate != Fate::kUnknown) visit(settled_, record);
    }
  }

  Fate fate(int64_t number) const {
    const Record* record = find(number);
    return record != nullptr ? record->fate : Fate::kUnknown;
  }
  bool is_settled(int64_t number) const { return number < settled_; }
  bool has_settled_until(Time time) const {
    const Record* last = find(settled_ - 1);
    return last != nullptr && last->sent >= time;
  }
  // Absent for longer than this path has been seen to reorder or to jitter: worth a copy.
  bool looks_lost(int64_t number) const;

  // Of the latest ack to give a round trip.
  const estimator::Bottleneck::Passage& passage() const { return passage_; }
  Time last_loss() const { return last_loss_; }
  Time largest_sent() const { return largest_sent_; }
  int64_t largest_acked() const { return largest_; }
  const SmoothedDelay& round_trip() const { return round_trip_; }
  // How long the peer has lately kept prompt acks back.
  Duration ack_hold() const { return ack_hold_; }
  // How long a prompt datagram's ack can take when nothing is lost.
  Duration ack_wait() const { return (ack_latency_.known() ? ack_latency_ : round_trip_).bound(); }
  Time overdue_at(Time sent) const { return sent + ack_wait() + kSchedulingSlack; }

 private:
  static constexpr Duration kSchedulingSlack = 1ms;

  const Record* find(int64_t number) const {
    return number >= first_ && number < next_number() ? &records_[number - first_] : nullptr;
  }
  Duration settling_time() const;
  int64_t largest_of(const wire::AckFrame& ack) const {
    return next_number() - 1 - static_cast<uint16_t>(next_number() - 1 - ack.largest);
  }
  // Returns when the oldest prompt datagram that it is the first to acknowledge was sent.
  Time mark(const wire::AckFrame& ack, int64_t largest, Time now);
  void mark_received(Record& record, Time now);

  RingQueue<Record> records_;
  int64_t first_;
  int64_t largest_;
  int64_t settled_;
  Time largest_sent_ = kLongAgo;
  Time largest_arrived_ = kLongAgo;  // when an ack sent at once would have reached us
  estimator::Bottleneck::Passage passage_;
  // Datagrams sent by this time had time to arrive before the latest ack left.
  Time reported_until_ = kLongAgo;
  Time last_loss_ = kLongAgo;
  SmoothedDelay round_trip_;
  SmoothedDelay ack_latency_;
  Duration ack_hold_{};
  Duration reordering_{};
  Time reordering_fades_ = kNever;
};

}  // namespace fectun
