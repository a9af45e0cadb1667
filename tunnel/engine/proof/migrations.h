// Keeps hold of flows when the host moves them from one of its links to another.
#pragma once

#include <tsl/robin_map.h>

#include <memory>

#include "tunnel/engine/device_output.h"
#include "tunnel/engine/local_links.h"

namespace fectun {

// On the other link a flow may have another source, by the kernel's choice or by masquerade. It is
// still sent as the flow that was proven, and its replies are given the new headers.
class Migrations {
 public:
  // What it stands for lasts as long as it does.
  using Handle = std::shared_ptr<void>;

  struct Place {
    FlowKey key;
    uint32_t device = 0;  // 0 if not yet known

    bool operator==(const Place&) const = default;
  };

  Migrations(DeviceOutput& devices, const LocalLinks& links, uint64_t hash_seed)
      : devices_(devices), links_(links), by_key_(0, FlowKeyHash{hash_seed}) {}

  // `key` has the headers with which it was proven.
  Handle add(const FlowKey& key, const MigrationRule& tether);
  // Its link's device. Unless it `is_there`, its packets are recognised at that device too.
  void set_home(const FlowKey& key, uint32_t device, bool is_there);
  // While its link is out, IPv6 sends a flow now by one route and now by the other.
  void on_link_out(const FlowKey& key, Time now);
  Handle hold(const Address& address);
  bool holds(const Address& address) const { return holders_.contains(address); }

  bool empty() const { return by_destination_.empty(); }
  // The proven headers of the flow that has sent a packet with these; null if it is none of ours.
  const FlowKey* trace(const Place& seen, Time now);
  // Where that flow's latest packet left, if not with those headers.
  const Place* moved(const FlowKey& key) const;

  // At the device that caught the probes on `link`, or wherever the reverse flow has moved to.
  void deliver(UdpPacket packet, Framing framing, wire::LinkIndex link, Time now);
  void on_links_change(Time now) { links_changed_ = now; }

 private:
  struct Reply {
    UdpPacket header;
    std::vector<uint8_t> payload;
    Framing framing;
    wire::LinkIndex link;
    Time when;
  };
  struct Flow {
    FlowKey key;
    MigrationRule tether;
    uint32_t home = 0;
    std::vector<Place> others{};  // the latest last
    bool is_away = false;
    Time left = kLongAgo;
    Time link_out = kLongAgo;
    std::vector<MigrationRule> namesakes{};  // other sockets with its port and its destination
    std::vector<Reply> waiting{};
  };

  Flow* identify(const Place& seen);
  FlowKey before_nat(const FlowKey& key);
  void exempt(Flow& flow, const FlowKey& before_nat, uint32_t device);
  void note(Flow& flow, const Place& seen, Time now);
  bool awaits_nat(const Flow& flow, Time now);
  void hand_over(const Flow* flow, UdpPacket packet, Framing framing, wire::LinkIndex link);
  void forget(Flow& flow, size_t other);

  DeviceOutput& devices_;
  const LocalLinks& links_;
  std::multimap<Endpoint, Flow> by_destination_;
  tsl::robin_map<FlowKey, Flow*, FlowKeyHash> by_key_;  // the proven, and the others
  std::map<Address, size_t> holders_;
  Time links_changed_ = kLongAgo;
};

}  // namespace fectun
