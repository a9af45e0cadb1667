// Which peers a flow might lead to, and which of them has taken it.
#pragma once

#include <tsl/robin_map.h>

#include <map>
#include <memory>
#include <vector>

#include "estimator/time.h"
#include "tunnel/base/ring_queue.h"
#include "tunnel/engine/device_output.h"

namespace fectun {

class Watchlist {
 public:
  // What it stands for lasts as long as it does.
  using Lead = std::shared_ptr<void>;

  struct Holding {
    uint32_t peer = 0;
    Framing framing;  // of its latest packet
    Time released = kNever;

    void follow(const Framing& latest) {
      if (latest.hardware) framing.hardware = latest.hardware;
      if (latest.mtu != 0) framing.mtu = latest.mtu;
      framing.dont_fragment = latest.dont_fragment;
      framing.flow_label = latest.flow_label;
    }
  };

  Watchlist(DeviceOutput& devices, uint64_t hash_seed)
      : devices_(devices), holdings_(0, FlowKeyHash{hash_seed}) {}

  // Flows to this address are worth probing for that peer.
  Lead add_lead(const Address& address, uint32_t peer);
  // The same for the source of a flow that the peer has proven. Its reverse is most likely theirs.
  Lead add_proven(const FlowKey& inbound, uint32_t peer);
  bool is_lead(const Address& address) const { return leads_.contains(address); }
  std::vector<uint32_t> peers_at(const Address& address) const;
  // Where many share an address, each call returns the next few.
  std::vector<uint32_t> likely_peers(const FlowKey& flow);

  // False if another peer has it.
  bool take(const FlowKey& flow, uint32_t peer, const Framing& framing);
  void release(const FlowKey& flow, Time now);
  // Also for a while after its release, since the kernel's queue may still hold its packets.
  Holding* find(const FlowKey& flow);
  void forget_released(Time now);

 private:
  struct Leads {
    std::map<uint32_t, size_t> uses;  // by peer
    uint32_t last_tried = 0;
  };

  DeviceOutput& devices_;
  std::map<Address, Leads> leads_;
  std::multimap<FlowKey, uint32_t> replies_;
  tsl::robin_map<FlowKey, Holding, FlowKeyHash> holdings_;
  RingQueue<std::pair<Time, FlowKey>> releases_;
};

}  // namespace fectun
