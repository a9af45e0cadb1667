// The settings of the span code, and which of them would have repaired a flow's losses.
#pragma once

#include "estimator/code_record.h"
#include "estimator/time.h"

namespace fectun::estimator {

struct SpanCode {
  // Against scattered losses: this much parity for each byte follows it at once.
  double prompt = 0;
  // Against bursts: this many eighths of each packet are late, and their parity leaves at its
  // deadline.
  int late = 0;

  double overhead() const { return prompt + late / 8.0; }
  bool protects() const { return overhead() > 0; }
  bool operator==(const SpanCode&) const = default;
};

inline constexpr auto kSpanCodes = std::to_array<SpanCode>(
    {{0.02}, {0.03}, {0.045}, {0.065}, {0.09}, {0.12}, {0.15}, {0.19}, {0.23}, {0.29}, {0.36},
     {0.45}, {0.6},  {0.8},   {0, 2},  {0, 3}, {0, 4}, {0, 5}, {0, 6}, {0, 7}, {0, 8}});

// Random sums repair as many bytes as they have, so counting bytes is enough to try them. The
// count is by ticks, a tenth of the budget each, so its cost does not grow with the flow's rate.
class SpanTrial {
 public:
  // For each packet in the order of sending. Credits `record` with the losses whose deadline has
  // passed.
  void observe(Time sent, size_t size, Fate fate, Duration budget, CodeRecord& record);

 private:
  static constexpr int kTicksInBudget = 10;

  struct Tick {
    float bytes = 0;
    float lost_bytes = 0;
    float passing = 1;  // the share that arrived, in it or else in the last tick with packets
    uint16_t lost = 0;
    uint16_t asked_for = 0;
  };

  // From the tick that is being judged.
  const Tick& at(int offset) const {
    return ticks_[(newest_ - kTicksInBudget + offset) % ticks_.size()];
  }
  void judge(CodeRecord& record) const;
  bool repairs(SpanCode code) const;

  std::array<Tick, 32> ticks_{};
  size_t newest_ = 32;
  Time tick_ends_ = kLongAgo;
};

}  // namespace fectun::estimator
