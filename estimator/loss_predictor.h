// What silence from the far end, and an overdue ack, have meant for our own datagrams on this path.
#pragma once

#include "estimator/silences.h"
#include "estimator/tally.h"

namespace fectun::estimator {

// A hop that is down loses both directions. Its silence reaches us at once if the hop is our own,
// and up to a round trip after the loss if it is not. So the lag that tells most is learnt. Where
// the directions fail apart, or silence is only a queue, no lag tells anything, and that is learnt
// too.
class LossPredictor {
 public:
  // Whether the far end was silent at each lag after the datagram left, and its risk then.
  struct Outlook {
    Time sent;
    double risk = 0;
    bool calm = false;
  };
  struct Reading {
    double lost = 0;  // the chance of it
    bool predicts_loss = false;
  };

  // `crowd` datagrams leave at about one time.
  void on_settled(const Outlook& datagram, bool lost, bool overdue, const Silences& silences,
                  float crowd, Time now);
  Reading read(const Outlook& datagram, bool overdue, const Silences& silences, Time now) const;
  // The chance of loss, if the most telling moment within `age` is silent.
  double if_silent(Duration age, double risk, bool calm) const;

 private:
  static constexpr Duration kLagStep = 10ms;
  static constexpr size_t kLags = 32;

  struct Lag {
    std::array<Tally, 2> silent;  // by whether the path was calm
    float expected = 0;           // of those losses, by the risk alone
    uint8_t best = 0;             // the most telling lag up to this one
  };

  static size_t lag_of(Duration age);
  enum Sign : uint8_t { kHeard, kSilentSoonAfter, kSilent };
  Sign sign_for(Time sent, const Silences& silences, Time now) const;
  void rank_lags();

  std::array<Lag, kLags> lags_{};
  float lost_ = 0;
  float expected_ = 0;
  std::array<std::array<Tally, 3>, 2> overdue_{};  // by calm, and by sign
};

}  // namespace fectun::estimator
