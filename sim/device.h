// A simulated host's network device, with what the kernel does there for `capture: device`.
#pragma once

#include <functional>
#include <map>
#include <set>

#include "tunnel/engine/device_output.h"
#include "tunnel/policy/policy.h"

namespace fectun::sim {

class Device : public DeviceOutput {
 public:
  static constexpr uint32_t kIndex = 1;

  bool takes(const FlowKey& flow) const { return taken_.contains(flow); }
  // Whether the engine is shown this packet: never a flow's first, and later ones only so often.
  bool shows(const FlowKey& flow, const Policy& policy, Time now);

  void transmit(const UdpPacket& packet, const Framing& /*framing*/) override {
    on_transmit(packet);
  }
  void deliver_at(const UdpPacket& packet, const Framing& /*framing*/) override {
    on_deliver(packet);
  }
  void set_taken(const FlowKey& flow, uint32_t device, bool taken) override;
  void set_watched(const Address& destination, bool watched) override;
  std::optional<FlowKey> opposite(const FlowKey& key) override;
  std::optional<uint32_t> exit_towards(const Endpoint& /*remote*/) override { return tunnel_exit; }
  // As the death of its daemon does.
  void clear() { taken_.clear(); }

  std::function<void(const UdpPacket&)> on_transmit = [](const UdpPacket&) {};
  std::function<void(const UdpPacket&)> on_deliver = [](const UdpPacket&) {};
  uint32_t tunnel_exit = kIndex;
  // The host's NAT: a connection's first headers, and those of its replies.
  std::vector<std::pair<FlowKey, FlowKey>> connections;

 private:
  struct Met {
    Time last = kLongAgo;
    Time credit_from = kLongAgo;
  };

  std::set<FlowKey> taken_;
  std::set<Address> watched_;
  std::map<FlowKey, Met> met_;
};

}  // namespace fectun::sim
