#include "estimator/planner.h"

#include <utility>

namespace fectun::estimator {
namespace {

// These multiply the price. Video has many more bytes than speech, and matters less.
constexpr double kPriceOfVideo = 4;
// Parity must be paid for a whole budget ahead, whereas a copy can wait for an ack.
constexpr double kPriceBesideCopies = 2;
// A blind copy is one that no ack has asked for. Those that get sent tend to be overrated.
constexpr double kPriceOfGuess = 1.5;
// With no copies, parity must already be running when a cluster of losses starts, so it is cheaper.
constexpr double kPriceOfParityAlone = 0.5;
// Congestion raises the price as it cuts the allowance, down to this allowance.
constexpr double kLeastAllowance = 0.1;
// Byte for byte, copies that can be asked for save more, so parity then gets this much of the cap.
constexpr double kParityShare = 0.25;
// Only copies on another link can bridge an outage, so this much of the cap is kept for them.
constexpr double kBackupShare = 0.3;
// Beside a backup, scattered losses on a long link are most of what is left, and worth more parity.
constexpr double kPriceBesideBackup = 0.25;
// Parity is then their only repair, so it leaves this much early even if jitter is rare.
constexpr Duration kMarginBesideBackup = 20ms;
// A frame's other packets wait for a repair only until their own deadline, which is the same. So
// the receiver's grace for late timers and slight jitter does not help it.
constexpr Duration kMarginInFrames = 3ms;
// Repair of video does not join more of our own bytes than this in a queue: half of a short one.
constexpr Duration kMostBacklog = 25ms;
// A code may exceed max_overhead by what unused credit pays for over this long: a long bad stretch.
constexpr Duration kCreditSpread = 8s;
// The bytes that a symbol holds besides payload: a length, flags and a stamp.
constexpr double kCodedHead = 5;

// Copies are weighed this often, or ten times in a short budget: as fine as outages are known.
constexpr Duration kLongestStep = 10ms;
constexpr int kLeastSteps = 10;
// Acks round their delay down, which can make a round trip look this much longer.
constexpr Duration kRoundTripError = kTick;
// Clusters of losses recur. For this long after one, a long path is watched for the next.
constexpr Duration kWatchTime = 2min;
// Repairs leave at most this many times as fast as the flow does on average.
constexpr double kPace = 4;
// A video frame is saved only if all of its copies get through. So they leave this many times
// closer together, in steps that need few timers, and within a share of the budget.
constexpr size_t kCopyHaste = 4;
constexpr Duration kStaggerStep = 2ms;
constexpr int kStaggerShare = 4;

constexpr Duration kDemandMemory = 1s;
// Enough to copy all voice through a burst of this length.
constexpr Duration kVoiceReserve = 200ms;

}  // namespace

void PathStatistics::on_payload(size_t size, bool video, Time now) {
  if (now > updated_) {
    const double kept = kept_after(now - std::exchange(updated_, now), kDemandMemory);
    for (double& bytes : bytes_) bytes = bytes > 1e-3 ? bytes * kept : 0;
  }
  bytes_[video] += static_cast<double>(size);
}

double PathStatistics::voice_reserve() const {
  return bytes_[0] * ratio(kVoiceReserve, kDemandMemory);
}

Planner::Planner(PathStatistics& statistics, const FecSettings& settings, Time now)
    : statistics_(statistics), settings_(settings), cadence_(settings.budget) {
  plan_.budget = settings.budget;
  paper_.restart(settings.scheme, cadence_, statistics_.paper, now);
}

void Planner::set_settings(const FecSettings& settings, Time now) {
  if (std::exchange(settings_, settings).scheme != settings.scheme)
    paper_.restart(settings.scheme, cadence_, statistics_.paper, now);
  if (settings.budget < plan_.budget) cadence_.set_budget(plan_.budget = settings.budget);
}

void Planner::observe(Time sent, size_t size, Fate fate) {
  if (settings_.weighs())
    return advisor_.observe(sent, size, fate, plan_.budget, statistics_.codes);
  paper_.observe(fate != Fate::kArrived);
}

const Plan& Planner::on_packet(size_t size, const Conditions& conditions, Time now) {
  ++packets_;
  payload_ += size;
  meter_.add_payload(size, now);
  plan_budget(conditions);
  cadence_.on_packet(now);
  shape_.on_packet(size, now);
  statistics_.on_payload(size, shape_.is_video(), now);
  if (!settings_.weighs()) {
    plan_.copies = false;
    plan_.parity = {paper_.choose(settings_, cadence_, most_parity(now), statistics_.paper, now),
                    {}};
    return plan_;
  }
  allowance_ = share_of(conditions.allowance);
  plan_copies(conditions, now);
  plan_parity(conditions, now);
  return plan_;
}

void Planner::plan_parity(const Conditions& conditions, Time now) {
  const bool by_span = cadence_.is_too_fast() || is_in_frames();
  double scale = too_long_to_ask_ ? kPriceBesideBackup : 1;
  if (settings_.scheme == Scheme::kAdaptive) scale *= kPriceOfParityAlone;
  if (plan_.copies && !by_span) scale *= kPriceBesideCopies;
  const RepairTerms terms{conditions.odds.risk(now), scale * price(true, now),
                          std::min(most_parity(now), allowance_), plan_.copies};
  const double one_packet =
      by_span ? ratio(shape_.time_for(static_cast<double>(shape_.largest())), plan_.budget) : 0;
  plan_.parity = advisor_.choose({by_span ? 0 : cadence_.delay(), by_span && shape_.is_video()},
                                 terms, one_packet, statistics_.codes);
}

void Planner::plan_budget(const Conditions& conditions) {
  plan_.backed_up = settings_.scheme != Scheme::kNone && conditions.has_backup;
  // On such a link a loss shows too late for a copy on the backup to be sure of arriving in time.
  too_long_to_ask_ =
      plan_.backed_up && !conditions.metered && conditions.usual_round_trip > settings_.budget;
  const Duration margin =
      std::max({conditions.jitter_margin, too_long_to_ask_ ? kMarginBesideBackup : Duration{},
                is_in_frames() ? kMarginInFrames : Duration{}});
  const Duration budget =
      settings_.budget - (settings_.weighs() ? std::min(margin, settings_.budget / 2) : Duration{});
  if (budget != plan_.budget) cadence_.set_budget(plan_.budget = budget);
}

// Copies need prompt acks, which cost bytes, and make the receiver wait at each gap.
void Planner::plan_copies(const Conditions& conditions, Time now) {
  const Duration budget = plan_.budget;
  may_ask_ = conditions.round_trip <= budget + kRoundTripError;
  const bool may_guess = !plan_.backed_up && now < conditions.last_loss + kWatchTime;
  plan_.copies = settings_.scheme == Scheme::kAuto && allowance_ > 0 && (may_ask_ || may_guess);
  plan_.step = std::min(kLongestStep, budget / kLeastSteps);
  plan_.last_copy = budget;
  plan_.stagger = {};
  const Duration interval = cadence_.interval();
  if (shape_.is_video()) {
    plan_.stagger = std::min(spacing(shape_.bytes_ahead() / kCopyHaste), budget / kStaggerShare) /
                    kStaggerStep * kStaggerStep;
    plan_.last_copy -= plan_.stagger;
  } else if (conditions.may_stall && interval > plan_.step && interval <= budget / 2) {
    // A copy between two packets would hold up the next, if it met a stall.
    plan_.step = interval;
    plan_.last_copy -= budget % interval;
  }
}

bool Planner::wants_copy(const PathOdds::Worth& worth, Time now) {
  const double saves = worth.saves * (worth.asked ? 1 : advisor_.leaves() / kPriceOfGuess);
  // Blind copies spend evenly, and those that acks ask for in bursts. Neither may use up the cap
  // while parity runs, since parity is wasted if part of it is withheld.
  const bool steady =
      !worth.asked && !plan_.parity.stream.protects() && !plan_.parity.span.protects();
  return saves >= kLeastPrice && saves >= price(steady, now);
}

// Voice may take all of an allowance, and video what is left once all voice could be sent twice.
double Planner::share_of(double allowance) const {
  if (allowance == kUnlimited) return allowance;
  const double others = statistics_.others_per_byte(shape_.is_video());
  return std::max(allowance * (1 + others) - (shape_.is_video() ? others : 0), 0.0);
}

size_t Planner::reserve_for_voice() const {
  return shape_.is_video() ? static_cast<size_t>(statistics_.voice_reserve()) : 0;
}

double Planner::price(bool steady, Time now) {
  return price_of_bytes(meter_, cap_for(Purpose::kRepair), steady, now) *
         (shape_.is_video() ? kPriceOfVideo : 1) / std::clamp(allowance_, kLeastAllowance, 1.0);
}

double Planner::most_parity(Time now) {
  double cap = cap_for(Purpose::kRepair);
  if (cap == kUnlimited) return cap;
  if (plan_.copies && may_ask_) cap *= kParityShare;
  const double mean_size = static_cast<double>(payload_) / static_cast<double>(packets_);
  if (settings_.weighs())
    cap += meter_.credit(cap, now) * ratio(shape_.time_for(mean_size), kCreditSpread) /
           std::max(mean_size, 1.0);
  // Symbols are also rounded up, by half a byte each.
  return std::max(cap * (mean_size / (mean_size + kCodedHead + cadence_.delay() / 2.0)), 0.0);
}

double Planner::cap_for(Purpose purpose) const {
  return settings_.max_overhead *
         (purpose == Purpose::kRepair && plan_.backed_up ? 1 - kBackupShare : 1);
}

bool Planner::spend(size_t size, Purpose purpose, Duration backlog, Time now) {
  if (settings_.weighs() && shape_.is_video() && purpose == Purpose::kRepair &&
      backlog > kMostBacklog)
    return false;
  const bool capped = settings_.max_overhead != kUnlimited && settings_.scheme != Scheme::kFixed;
  if (capped && meter_.credit(cap_for(purpose), now) < static_cast<double>(size)) return false;
  meter_.add_repair(size);
  return true;
}

Duration Planner::spacing(size_t size) const {
  return shape_.time_for(static_cast<double>(size) / kPace);
}

}  // namespace fectun::estimator
