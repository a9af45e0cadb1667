// `capture: routed`: keeps the kernel diverting exactly the traffic that the engine wants, and
// delivers through the TUN.
#pragma once

#include "tunnel/linux/nft/table.h"
#include "tunnel/linux/packet_io.h"
#include "tunnel/linux/routed/delivery_check.h"
#include "tunnel/linux/routed/routing.h"
#include "tunnel/linux/routed/ruleset.h"

namespace fectun {

// Everything that it sets up goes when it does.
class RoutedCapture {
 public:
  RoutedCapture(const TunDevice& tun, const FileDescriptor& tunnel_socket, PacketIo& io);

  // Call it before the engine has the policy. It is one transaction, so that no packet slips
  // between two policies. Throws UserError, and then leaves the old one in force.
  void apply_policy(const Policy& policy, const Engine& engine);

  void note_change() { stale_ = true; }
  void note_change(const FlowKey& reply) { changed_replies_.insert(reply); }
  // Acts on those notes, at a cost that grows only with the change.
  void catch_up(const Engine& engine);
  // From now on, it captures only what must not go directly.
  void stop() { stopping_ = stale_ = true; }

  // Renews the lease, and tells the engine of ports that other hosts turn out to use.
  void tick(Engine& engine, Time now);
  // Returns whether it had to undo another program's change.
  bool repair(const Policy& policy);
  uint32_t netlink_port() const { return routing_.netlink_port(); }

  void deliver(const UdpPacket& packet, Time now);
  bool may_deliver(const FlowKey& key, Time now);
  // Returns the flows that the host is newly found to drop.
  std::set<FlowKey> check_delivery(Time now);
  const DeliveryCheck& delivery_check() const { return delivery_check_; }
  BypassSocket& bypass() { return bypass_; }

 private:
  void try_flow(const FlowKey& key, Time now);
  void write(const UdpPacket& packet);
  void install(const Policy& policy, Captured captured);
  void change(const Policy& policy, const Captured& removed, const Captured& added);
  void update_all(const Engine& engine);
  void update_replies(const Engine& engine);

  const TunDevice& tun_;
  PacketIo& io_;
  BypassSocket bypass_;
  wire::IpBuilder builder_;
  Routing routing_;
  nft::Table table_;
  DeliveryCheck delivery_check_;
  std::optional<Ruleset> ruleset_;
  Captured captured_;
  bool gateway_ = false;
  bool stale_ = false;
  bool stopping_ = false;
  std::set<FlowKey> changed_replies_;
  std::map<FlowKey, uint64_t> contested_;
};

}  // namespace fectun
