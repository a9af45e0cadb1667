// The datagrams that have arrived from a peer: the replay window, and what to acknowledge when.
#pragma once

#include "tunnel/base/ring_queue.h"
#include "tunnel/base/seen_window.h"
#include "tunnel/wire/frames.h"
#include "tunnel/wire/timing.h"

namespace fectun {

// How soon a datagram wants its acknowledgement.
enum class Urgency : uint8_t { kNone, kLazy, kPrompt, kAtOnce };

class AckTracker {
 public:
  // `first` is the next number that the peer announced.
  explicit AckTracker(uint32_t first = 0);

  // The datagram's full number, unless it is a replay.
  std::optional<int64_t> check(uint32_t number) const;

  // `may_wait` lets even a prompt ack wait wire::kPromptAckWait for a ride on our own data.
  void record(int64_t number, Urgency urgency, bool congestion_marked, bool may_wait, Time now);

  // When an ack has to leave, even alone.
  Time ack_deadline() const { return std::min(deadline_, reminder_); }
  bool wants_ride(Time now) const { return now >= ride_from_; }
  // `may_wait` lets the reminders that follow it wait a little for a ride on our own data.
  wire::AckFrame make_ack(bool may_wait, Time now);
  // The same ack, but it does not count as sent.
  wire::AckFrame describe(Time now) const;
  void repeat_ack(Time now) { deadline_ = std::min(deadline_, now); }
  void drop_reminder() { reminder_ = kNever; }

  int64_t newest() const { return seen_.newest(); }
  Time last_hole() const { return last_hole_; }

 private:
  struct SentAck {
    Time when;
    int64_t largest;
  };

  void plan_reminder(bool may_wait, Time now);

  SeenWindow<128> seen_;
  // Of datagrams that want prompt acks.
  Time last_prompt_ = kLongAgo;
  Duration prompt_spacing_ = 20ms;
  Time newest_arrival_ = kLongAgo;
  Time deadline_ = kNever;
  Time reminder_ = kNever;
  Time ride_from_ = kNever;
  Time last_ack_ = kLongAgo;
  Time last_hole_ = kLongAgo;
  Time last_mark_ = kLongAgo;
  uint16_t marks_ = 0;
  int64_t report_above_;
  RingQueue<SentAck> recent_acks_;
};

}  // namespace fectun
