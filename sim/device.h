// A simulated host's network device, with what the kernel does there for fectun.
#pragma once

#include <functional>
#include <map>
#include <set>

#include "tunnel/engine/host/device_output.h"
#include "tunnel/policy/policy.h"

namespace fectun::sim {

class Device : public DeviceOutput {
 public:
  static constexpr uint32_t kIndex = 1;

  bool takes(const FlowKey& flow, uint32_t device = kIndex) const {
    return taken_.contains({flow, device});
  }
  // Whether it is a taken flow that is leaving by another link than its own.
  bool has_migrated(const FlowKey& before_nat, uint32_t device) const;
  bool holds(const Address& address) const { return held_.contains(address); }
  bool guards(const UdpPacket& packet);
  // Whether the engine is shown this packet: a flow's first only if it is guarded, and later ones
  // only so often.
  bool shows(const FlowKey& flow, bool is_guarded, Time now);

  void transmit(const UdpPacket& packet, const Framing& framing, WriteOwner owner) override;
  void deliver_at(const UdpPacket& packet, const Framing& framing, WriteOwner owner) override;
  void set_taken(const FlowKey& flow, uint32_t device, bool taken) override;
  void set_watched(const Address& destination, bool watched) override;
  void set_migration_rule(const MigrationRule& flow, bool present) override;
  void set_next_hop_kept(const FlowKey& /*flow*/, uint32_t /*device*/, bool /*kept*/) override {}
  void set_held(const Address& address, bool held) override;
  uint64_t tell_guard(GuardNews news) override;
  uint64_t guard_progress() override { return guard_is_stuck ? 0 : news_; }
  bool is_capturing() override { return true; }
  std::optional<FlowKey> opposite(const FlowKey& key) override;
  std::optional<uint32_t> exit_towards(const Endpoint& /*remote*/) override { return tunnel_exit; }
  // As the death of its daemon does.
  void clear() {
    taken_.clear();
    migration_rules_.clear();
    met_.clear();
  }

  std::function<void(const UdpPacket&, uint32_t device)> on_transmit = [](auto&&...) {};
  std::function<void(const UdpPacket&)> on_deliver = [](const UdpPacket&) {};
  std::function<void(const WriteOwner&, bool succeeded)> on_write = [](auto&&...) {};
  Guard guard;  // it outlasts the daemon
  bool guard_is_stuck = false;
  bool fails_writes = false;
  uint32_t last_delivered_at = 0;
  uint32_t tunnel_exit = kIndex;
  // The host's NAT: a connection's first headers, and those of its replies.
  std::vector<std::pair<FlowKey, FlowKey>> connections;

 private:
  struct Met {
    Time last = kLongAgo;
    Time credit_from = kLongAgo;
  };

  std::set<std::pair<FlowKey, uint32_t>> taken_;
  std::set<MigrationRule> migration_rules_;
  std::set<Address> held_;
  std::set<Address> watched_;
  std::map<FlowKey, Met> met_;
  uint64_t news_ = 0;
};

}  // namespace fectun::sim
