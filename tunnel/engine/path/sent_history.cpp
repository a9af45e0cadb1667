#include "tunnel/engine/path/sent_history.h"

namespace fectun {
namespace {

constexpr Duration kMemory = 5s;
constexpr size_t kMaxRecords = 65536;  // all that an ack's 16 bits can name
constexpr Duration kLeastSettlingTime = 25ms;
constexpr Duration kMaxReordering = 200ms;
constexpr Duration kReorderingHalfLife = 10s;
constexpr int kHoldFading = 16;

}  // namespace

void SmoothedDelay::add(Duration sample) {
  if (!known_) mean_ = sample * kScale;
  known_ = true;
  const Duration error = sample * kScale - mean_;
  mean_ += error / kGain;
  deviation_ += (std::chrono::abs(error) - deviation_) / kGain;
}

void SentHistory::record_sent(const Record& record) {
  while (!records_.empty() &&
         (records_.size() == kMaxRecords || record.sent > records_.front().sent + kMemory)) {
    records_.pop_front();
    ++first_;
  }
  settled_ = std::max(settled_, first_);
  records_.push_back(record);
}

std::optional<Duration> SentHistory::apply(const wire::AckFrame& ack, bool unbroken, Time now) {
  const int64_t largest = largest_of(ack);
  if (largest < std::max(largest_, first_)) return std::nullopt;
  if (now >= reordering_fades_) {
    reordering_ /= 2;
    reordering_fades_ = now + kReorderingHalfLife;
  }

  const Time oldest_news = mark(ack, largest, now);
  if (unbroken && oldest_news != kNever) ack_latency_.add(now - oldest_news);
  reported_until_ = std::max(reported_until_,
                             std::min(find(largest)->sent + ack.delay, now - round_trip_.mean()));
  if (largest == largest_) return std::nullopt;

  const Time arrived = now - ack.delay;
  passage_ = {0, find(largest)->sent - largest_sent_,
              arrived - std::exchange(largest_arrived_, arrived)};
  for (int64_t number = std::max(largest_ + 1, first_); number <= largest; ++number)
    passage_.bytes += fate(number) == Fate::kReceived ? find(number)->size : 0;
  largest_ = largest;
  largest_sent_ = find(largest)->sent;
  const Duration round_trip = std::max(now - largest_sent_ - ack.delay, Duration{});
  round_trip_.add(round_trip);
  if (unbroken && oldest_news != kNever)
    ack_hold_ = std::max(now - oldest_news - round_trip, ack_hold_ - ack_hold_ / kHoldFading);
  return round_trip;
}

Time SentHistory::mark(const wire::AckFrame& ack, int64_t largest, Time now) {
  Time oldest_news = kNever;
  int64_t number = largest;
  for (size_t run = 0; run <= 2 * ack.holes; ++run) {
    for (const int64_t lowest = std::max(first_, number - ack.runs[run] + 1); number >= lowest;
         --number) {
      Record& record = records_[number - first_];
      if (record.fate == Fate::kReceived) continue;
      if (run % 2 == 1) {
        record.fate = Fate::kMissing;
        continue;
      }
      if (record.prompt) oldest_news = record.sent;
      mark_received(record, now);
    }
  }
  return oldest_news;
}

void SentHistory::mark_received(Record& record, Time now) {
  if (record.fate == Fate::kMissing) {
    const Duration overtaken_by =
        std::min((largest_sent_ - record.sent) * 5 / 4 + 1ms, kMaxReordering);
    if (overtaken_by >= reordering_) {
      reordering_ = overtaken_by;
      reordering_fades_ = now + kReorderingHalfLife;
    }
  }
  record.was_overdue = record.prompt && now > overdue_at(record.sent);
  record.fate = Fate::kReceived;
}

bool SentHistory::looks_lost(int64_t number) const {
  const Record* record = find(number);
  if (record == nullptr || record->fate == Fate::kReceived) return false;
  if (record->fate == Fate::kMissing && largest_sent_ >= record->sent + reordering_) return true;
  return reported_until_ >=
         record->sent + std::max(reordering_, 4 * round_trip_.deviation()) + kTick;
}

Duration SentHistory::settling_time() const {
  return std::max(
      {kLeastSettlingTime, 2 * reordering_, std::min(4 * round_trip_.deviation(), kMaxReordering)});
}

}  // namespace fectun
