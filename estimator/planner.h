// Decides what to send for a flow besides its packets: which parity, and which copies when.
#pragma once

#include "estimator/code_advisor.h"
#include "estimator/flow_shape.h"
#include "estimator/paper_scheme.h"
#include "estimator/path_odds.h"
#include "estimator/price.h"

namespace fectun::estimator {

// What is known of the link that carries the flow, and of the others.
struct Conditions {
  const PathOdds& odds;
  Duration round_trip{};
  Duration usual_round_trip{};
  Duration jitter_margin{};
  Time last_loss = kLongAgo;
  double allowance = kUnlimited;  // repair for each byte of all flows, as congestion permits
  bool may_stall = false;         // silence there is more likely a queue than a loss
  bool metered = false;
  bool has_backup = false;
};

// What a peer's flows share, and leave to later calls.
class PathStatistics {
 public:
  void on_payload(size_t size, bool video, Time now);
  // Recent bytes of the other kind, for each of this kind.
  double others_per_byte(bool video) const { return bytes_[!video] / std::max(bytes_[video], 1.0); }
  // What video must leave of an allowance, in bytes.
  double voice_reserve() const;

  CodeRecords codes;
  PaperScheme::Memory paper;

 private:
  std::array<double, 2> bytes_{};  // of voice, and of video
  Time updated_ = kLongAgo;
};

struct Plan {
  Parity parity;
  Duration budget{};       // by when repairs leave: the agreed one, less a margin for jitter
  bool copies = false;     // on the same link
  bool backed_up = false;  // by copies on a backup link
  // The latest packet may be copied this long after it left, and at each step before that.
  Duration last_copy{};
  Duration step{};
  Duration stagger{};  // it keeps the copies of one burst this far from the first
};

// Each repair is sent if the share of packets that it saves, for each share of bytes that it adds,
// reaches the price. That rises as max_overhead, or what congestion allows, runs out.
class Planner {
 public:
  enum class Purpose : uint8_t { kRepair, kBackupCopy };

  Planner(PathStatistics& statistics, const FecSettings& settings, Time now);
  void set_settings(const FecSettings& settings, Time now);

  // For each packet in the order of sending, while learns().
  void observe(Time sent, size_t size, Fate fate);
  bool learns() const { return settings_.scheme >= Scheme::kConservative; }

  // Call it before each packet is sent.
  const Plan& on_packet(size_t size, const Conditions& conditions, Time now);
  bool wants_copy(const PathOdds::Worth& worth, Time now);
  // Counts the bytes against max_overhead, if that and the link's queue have room for them.
  bool spend(size_t size, Purpose purpose, Duration backlog, Time now);

  const Plan& plan() const { return plan_; }
  const FecSettings& settings() const { return settings_; }
  const Cadence& cadence() const { return cadence_; }
  const FlowShape& shape() const { return shape_; }
  // The least time between this flow's repairs of so many bytes.
  Duration spacing(size_t size) const;
  // What it must leave unspent of a congested path's allowance, in bytes.
  size_t reserve_for_voice() const;

 private:
  void plan_budget(const Conditions& conditions);
  void plan_copies(const Conditions& conditions, Time now);
  void plan_parity(const Conditions& conditions, Time now);
  bool is_in_frames() const { return shape_.is_bursty() || shape_.is_video(); }
  double share_of(double allowance) const;
  double most_parity(Time now);
  double price(bool steady, Time now);
  double cap_for(Purpose purpose) const;

  PathStatistics& statistics_;
  FecSettings settings_;
  Plan plan_;
  bool may_ask_ = false;
  bool too_long_to_ask_ = false;
  double allowance_ = kUnlimited;
  uint64_t payload_ = 0;
  uint64_t packets_ = 0;
  Cadence cadence_;
  FlowShape shape_;
  OverheadMeter meter_;
  CodeAdvisor advisor_;
  PaperScheme paper_;
};

}  // namespace fectun::estimator
