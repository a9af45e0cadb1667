// Joins the engine to the kernel: the TUN, the socket, and the capture that feeds them.
#pragma once

#include "tunnel/daemon/gathering.h"
#include "tunnel/daemon/logger.h"
#include "tunnel/daemon/snapshot.h"
#include "tunnel/linux/device/device_capture.h"
#include "tunnel/linux/routed/capture.h"

namespace fectun {

class DataPlane : private Output, private PacketIo::Handler {
 public:
  // Opens the devices and the socket, but captures nothing yet. `events` ends a step when readable.
  DataPlane(const Policy& policy, const KeyPair& identity, int events, Logger& logger);

  // Throws UserError, and then leaves the old policy in force.
  void apply_policy(const Policy& policy, const KeyPair& identity);

  // Runs the timers, waits until `limit` at most, and handles one batch. Returns whether `events`
  // is readable.
  bool step(Time limit);

  // Renews the capture's lease, and does the rest of what is due twice a second.
  void tick();
  void repair_routing();
  // Hands the calls back to the direct path, and delivers what is still on its way.
  void stop();

  Engine& engine() { return engine_; }
  int monitor_fd() const { return monitor_.fd(); }
  // Whether another program has changed the host's network.
  bool read_network_changes();
  // Call show_log() when this is readable. It may be negative.
  int log_fd() const { return devices_.log_fd(); }
  void show_log() { devices_.show(engine_, now_); }
  // Call follow_links() when this is readable. It may be negative.
  int links_fd() const { return devices_.links_fd(); }
  void follow_links();
  Time now() const { return now_; }
  Snapshot snapshot(bool with_flows) const;

 private:
  void open_io(IoBackend wanted, int events);
  bool discard_input();
  void check_delivery();
  void route_if_asked();
  void apply_routed(const Policy& policy);

  void send_datagram(const Route& route, uint8_t tos, Bytes datagram) override;
  void deliver(const UdpPacket& packet) override;
  bool may_deliver(const FlowKey& key) override {
    return !routed_ || routed_->may_deliver(key, now_);
  }
  void bypass(const UdpPacket& packet) override;
  void capture_changed() override;
  void reply_changed(const FlowKey& reply) override;
  void log(Severity severity, std::string_view line) override { logger_.log(severity, line); }

  void on_tun_packet(Bytes packet) override;
  void on_datagram(Bytes datagram, const Route& route, uint8_t tos) override;
  bool before_output() override;

  Logger& logger_;
  Time now_;
  Time started_;
  bool discarding_ = false;
  bool may_need_routing_ = false;
  bool applying_policy_ = false;
  size_t batch_packets_ = 0;
  uint64_t routing_repairs_ = 0;
  uint64_t evictions_logged_ = 0;
  uint64_t send_errors_seen_ = 0;
  int send_error_logged_ = 0;
  Throttle repair_notices_{10s};
  Throttle delivery_warnings_{10s};
  Throttle eviction_warnings_{10s};
  std::string io_problem_;
  std::string hook_problem_logged_;

  TunDevice tun_;
  FileDescriptor socket_;
  Netlink netlink_{NETLINK_ROUTE};
  NetworkMonitor monitor_;
  std::unique_ptr<PacketIo> io_;
  DeviceCapture devices_;
  std::unique_ptr<RoutedCapture> routed_;  // once the policy or a peer has needed it
  wire::IpParser parser_;
  Gathering gathering_;
  Engine engine_;
};

}  // namespace fectun
