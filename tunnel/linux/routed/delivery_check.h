// Notices when this host drops what is delivered through the TUN.
#pragma once

#include <set>

#include "tunnel/linux/nft/table.h"
#include "tunnel/linux/tun_device.h"

namespace fectun {

struct Undeliverable {
  enum class Cause : uint8_t { kFirewall, kReversePath, kForwarding, kNoIpv6 };

  FlowKey example;
  Cause cause{};
  Time when;

  std::string_view cause_name() const;
  std::string_view reason() const;
};

// A table of its own counts those packets at each stage of their way in. Only while fewer get
// through than were written does it look at single flows.
class DeliveryCheck {
 public:
  // Another makes the table, which takes time. This only reads it.
  static nft::TableName table_name(const TunDevice& tun);
  static void define_table(const TunDevice& tun, nft::Batch& batch);

  explicit DeliveryCheck(const TunDevice& tun) : tun_(tun), table_(table_name(tun)) {}

  void on_written(const FlowKey& key, Time now);
  Time next_check() const { return next_check_; }
  // Returns the flows that are newly found to be dropped. Nothing may be waiting to be written.
  // `try_flows` writes a trial packet of each, at once.
  using Trial = std::function<void(const std::set<FlowKey>&)>;
  std::set<FlowKey> check(Time now, const Trial& try_flows);

  // Whether this flow is dropped. If so, write a trial packet of it, which may show otherwise.
  bool is_dropped(const FlowKey& key, Time now);
  const std::optional<Undeliverable>& latest() const { return latest_; }

 private:
  static constexpr size_t kStages = 4;
  // What was written, and then what each stage has seen.
  using Counts = std::array<uint64_t, 1 + kStages>;
  // Without the source's port, which a NAT mapping may move.
  using Way = std::pair<Address, Endpoint>;

  Counts read_counts();
  void strike_off_those_through(const std::set<FlowKey>& written);
  Undeliverable::Cause find_cause(const FlowKey& key, const Counts& counts) const;

  const TunDevice& tun_;
  nft::Table table_;
  uint64_t written_ = 0;
  Time next_check_ = kNever;
  Counts last_counts_{};
  Counts counts_before_suspicion_{};
  Time suspects_until_ = kLongAgo;
  std::map<FlowKey, int> unconfirmed_;  // packets written since each last got through
  std::map<Way, Time> dropped_;         // with when each was last asked about
  std::map<FlowKey, Time> consumed_;    // by the kernel itself
  std::optional<Undeliverable> latest_;
};

}  // namespace fectun
