// What a path has taught of its losses. All flows on it share this, and it outlasts them.
#pragma once

#include <span>

#include "estimator/bursts.h"
#include "estimator/copy_record.h"
#include "estimator/loss_predictor.h"
#include "estimator/risk.h"

namespace fectun::estimator {

// A datagram that carried a packet, and of which no ack has said that it arrived.
struct Attempt {
  enum class News : uint8_t { kNone, kOverdue, kLost };

  Time sent;
  News news = News::kNone;
};

// A moment at which a packet could be sent again.
struct Occasion {
  std::span<const Attempt> attempts;  // the original first
  Duration time_left{};               // until the last such moment
  Duration ack_wait{};
};

// An occasion that was weighed, and what came of it.
struct Weighed {
  enum class Outcome : uint8_t { kNotSent, kLost, kArrived };

  Time time;
  CopyRecord::Kind kind = CopyRecord::kUnrecorded;
  Outcome outcome = Outcome::kNotSent;
};

class PathOdds {
 public:
  struct Worth {
    double saves = 0;    // the chance that this copy, and no other, brings the packet
    bool asked = false;  // something points to this very packet's loss
    CopyRecord::Kind kind = CopyRecord::kUnrecorded;
  };

  // `unbroken` says that none of the far end's datagrams was lost since its last.
  void on_heard(bool unbroken, Time now);
  // An ack shows a hole, which may be a loss or only reordering.
  void on_hole(Time now) { risk_.on_trouble(now); }
  Risk::Situation situation(Time now) const { return risk_.situation(now); }
  // For each datagram in the order of sending, with the situation in which it left.
  void on_settled(Time sent, Risk::Situation situation, bool lost, bool overdue, Time now);
  // For a packet whose original was lost, once all up to its deadline is settled.
  void review(std::span<const Weighed> occasions, Time deadline, Duration ack_wait);

  // The chance that a datagram sent now is lost.
  double risk(Time now) const { return risk_.in(situation(now)); }
  // Call it once for each occasion.
  Worth worth_of_copy(const Occasion& occasion, Time now);
  // The next time at which silence alone gives a packet of at most `age` that `chance` of being
  // lost.
  Time next_doubt(double chance, Duration age, Time now) const;

 private:
  struct Doubt {
    double missing = 1;  // the chance that every attempt is lost
    // Whether silence or a late ack suggests that the first attempt was lost, and the latest.
    bool first = false;
    bool latest = false;
  };

  Doubt doubt_of(std::span<const Attempt> attempts, Risk::Situation situation, Time now) const;
  double need_before_deadline(const Occasion& occasion, double risk, Time now) const;

  Risk risk_;
  Silences silences_;
  LossPredictor predictor_;
  Bursts bursts_;
  CopyRecord copies_;
  // Datagrams for each busy slot. They mostly share one fate, so memories are that many times
  // longer.
  float crowd_ = 1;
  int64_t slot_ = 0;
  int in_slot_ = 0;
};

}  // namespace fectun::estimator
