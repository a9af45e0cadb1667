// Chooses the code by what it would have saved against what it costs.
#pragma once

#include <array>
#include <cstdint>

#include "estimator/repair_table.h"

namespace fectun::estimator {

enum class Fate : uint8_t {
  kArrived,
  kResent,  // lost, but a copy came in time: it erases parity, yet needs no repair
  kLost,
};

// Each code's worth is the share of packets that it would have repaired, averaged over three
// lengths of memory, less the price of its bytes. No parity is worth 0. A rival must beat the code
// in use by a margin, because each change sends two codes' parity for T packets.
//
// A clean packet costs a shift and a count: the averages decay only when they are next read.
class CostEstimator {
 public:
  CostEstimator(int delay, double packets_per_second);

  // Starts from what another flow with the same T had learnt `idle_packets` ago.
  void inherit(const CostEstimator& other, int idle_packets);

  void observe(Fate fate, RepairTable& table) {
    ++unaged_;
    erased_ = erased_ >> 1 | (fate != Fate::kArrived ? newest_bit_ : 0);
    unsaved_ = unsaved_ >> 1 | (fate == Fate::kLost ? newest_bit_ : 0);
    if ((unsaved_ >> fec::kSubjectBit & 1) != 0) credit_repairs(table);
  }

  // Whether a loss was judged, or enough packets have passed, for choose() to answer differently.
  bool has_news() const { return credited_ || unaged_ >= kPacketsBetweenChoices; }

  // The best code whose overhead is at most `max_overhead`, with bytes at `price` times the usual.
  fec::Code choose(double max_overhead, double price = 1);

  int delay() const { return delay_; }

 private:
  static constexpr int kPacketsBetweenChoices = 16;

  struct Average {
    float span = 0;  // in packets
    std::array<float, kMaxCandidates> repaired{};
  };

  void age();
  void credit_repairs(RepairTable& table);

  int delay_;
  fec::LossPattern newest_bit_;
  fec::LossPattern erased_ = 0;
  fec::LossPattern unsaved_ = 0;
  int unaged_ = 0;
  bool credited_ = false;
  bool blank_ = true;  // no code has anything to its credit
  fec::Code chosen_;
  float observed_ = 0;
  std::array<Average, 3> averages_;
};

}  // namespace fectun::estimator
