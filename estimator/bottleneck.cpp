#include "estimator/bottleneck.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace fectun::estimator {
namespace {

// Datagrams this close left together.
constexpr Duration kBurstTime = 1ms;
// A shorter gap may be the hosts' own doing.
constexpr Duration kLeastGap = 2ms;
// The upper quartile of a link's paces over the lower. Jitter gives about 4.
constexpr double kMostSpread = 1.5;
// Links change their rate, and a flow without bursts would not notice.
constexpr Duration kLifetime = 60s;
// A queue that is filled beyond this share hardly drains between frames.
constexpr double kMostFill = 0.9;
// Voice may be sent twice even on a full link, if it pushes out no more than this share of video.
constexpr double kYieldedToVoice = 0.1;
// A longer queue is unusual, so the rest was dropped.
constexpr Duration kLongestBacklog = 100ms;
// Long enough to smooth a key frame.
constexpr Duration kRateMemory = 2s;
// The room is worked out this often.
constexpr Duration kRateStep = 100ms;

}  // namespace

void Bottleneck::on_passage(const Passage& passage, Time now) {
  if (passage.bytes == 0) return;
  const double pace =
      static_cast<double>(passage.arrived_over.count()) / static_cast<double>(passage.bytes);
  // What left apart says only that the link is at least this fast.
  if (passage.sent_over > kBurstTime && pace * kMostSpread >= pace_) return;
  paces_[next_++ % paces_.size()] = passage.arrived_over < kLeastGap ? 0 : static_cast<float>(pace);
  auto sorted = paces_;
  std::ranges::sort(sorted);
  const size_t quarter = sorted.size() / 4;
  const bool is_steady = sorted[sorted.size() - 1 - quarter] < kMostSpread * sorted[quarter];
  pace_ = is_steady ? sorted[sorted.size() / 2] : 0;
  measured_ = now;
}

void Bottleneck::on_datagram(size_t size, Time now) {
  const auto bytes = static_cast<double>(size);
  sent_ += bytes;
  drained_ = std::min(std::max(drained_, now) + Duration(std::lround(pace_ * bytes)),
                      now + kLongestBacklog);
  if (now < faded_ + kRateStep) return;
  if (now > measured_ + kLifetime) {
    paces_ = {};
    pace_ = 0;
  }
  const Duration elapsed = std::min(now - std::exchange(faded_, now), kRateMemory);
  time_ += static_cast<double>(elapsed.count());
  room_ = kUnlimited;
  if (pace_ > 0) {
    const double unused = kMostFill * time_ / pace_ - (sent_ - repair_);
    room_ = std::max(unused, std::min(voice_, kYieldedToVoice * video_)) /
            std::max(voice_ + video_, 1.0);
  }
  const double kept = kept_after(elapsed, kRateMemory);
  for (double* sum : {&sent_, &voice_, &video_, &repair_, &time_})
    *sum = *sum > 1e-3 ? *sum * kept : 0;
}

}  // namespace fectun::estimator
