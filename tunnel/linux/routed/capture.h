// `capture: routed`: hands the engine's changes to a thread that makes them in the kernel, and
// delivers through the TUN.
#pragma once

#include <deque>

#include "tunnel/engine/engine.h"
#include "tunnel/linux/packet_io.h"
#include "tunnel/linux/routed/delivery_check.h"
#include "tunnel/linux/routed/diversion.h"
#include "tunnel/linux/worker.h"

namespace fectun {

class RoutedCapture {
 public:
  // `loop` is the packet loop's.
  RoutedCapture(const TunDevice& tun, const FileDescriptor& tunnel_socket, PacketIo& io,
                Mailbox& loop);

  // These wait for the kernel, so they are not for the packet loop while it runs. See Diversion.
  void apply_policy(const std::shared_ptr<const Roster>& roster);
  bool repair();
  uint32_t netlink_port();
  void stop();

  // Whether the policy, or a peer, has needed it. Any thread may ask.
  bool is_in_place() const { return in_place_; }
  // Why the latest change could not be made; empty if it could.
  const std::string& problem() const { return problem_; }

  void note_change(uint32_t peer) { noted_peers_.push_back(peer); }
  void note_change(const FlowKey& reply) { noted_replies_.push_back(reply); }
  // Hands those to the kernel, without waiting for it.
  void submit(const Engine& engine);
  // Tells the engine of ports that other hosts turn out to use.
  void tick(Engine& engine);

  // A packet waits until the kernel would capture the answer to it.
  void deliver(const UdpPacket& packet, const Engine& engine, Time now);
  bool may_deliver(const FlowKey& key, Time now);
  // Delivers what has waited long enough. Returns the flows that the host is newly found to drop.
  std::set<FlowKey> run_timers(Time now);
  Time next_deadline() const { return std::min(next_release_, delivery_check_.next_check()); }
  const std::optional<Undeliverable>& undeliverable() const { return delivery_check_.latest(); }
  BypassSocket& bypass() { return bypass_; }

 private:
  struct Held {
    UdpPacket header;
    std::vector<uint8_t> payload;
    uint32_t peer = 0;
    Time release;  // whatever the kernel has done by then
  };

  void collect(const Engine& engine);
  void on_made(std::string problem);
  bool is_awaited(const FlowKey& key, uint32_t peer) const;
  void release(Time now);
  void try_flow(const FlowKey& key, Time now);
  void write_counted(const UdpPacket& packet, Time now);
  void write(const UdpPacket& packet);

  const TunDevice& tun_;
  PacketIo& io_;
  Mailbox& loop_;
  BypassSocket bypass_;
  wire::IpBuilder builder_;
  DeliveryCheck delivery_check_;

  std::vector<uint32_t> noted_peers_;
  std::vector<FlowKey> noted_replies_;
  std::set<uint32_t> captured_peers_;
  RoutedChanges waiting_;
  std::shared_ptr<const RoutedChanges> under_way_;
  std::string problem_;
  bool must_retry_ = false;
  std::deque<Held> held_;
  Time next_release_ = kNever;

  std::atomic<bool> in_place_ = false;
  Diversion diversion_;  // the worker's own
  Worker worker_;
};

}  // namespace fectun
