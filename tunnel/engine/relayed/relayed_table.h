// Owns the records of relayed sockets and flows, and keeps the kernel and the disk in step with
// them.
#pragma once

#include <tsl/robin_map.h>

#include <memory>
#include <ranges>
#include <set>

#include "tunnel/base/deadline_queue.h"
#include "tunnel/engine/flows/capture.h"
#include "tunnel/engine/relayed/relayed_flow.h"
#include "tunnel/policy/roster.h"

namespace fectun {

class RelayedTable {
 public:
  static constexpr size_t kMostFlows = 16384;

  RelayedTable(const CurrentRoster& roster, Capture& capture, RelayOutput& output,
               const RandomSource& random)
      : roster_(roster),
        capture_(capture),
        output_(output),
        random_(random),
        by_place_(0, FlowKeyHash{capture.hash_seed}) {}

  bool empty() const { return sockets_.empty(); }
  bool is_full() const { return flows_.size() - free_.size() >= kMostFlows; }
  // By its headers at a device.
  RelayedFlow* find(const FlowKey& key) const {
    const auto found = by_place_.find(key);
    return found == by_place_.end() ? nullptr : found->second;
  }
  RelayedFlow* find_named(const FlowKey& name);
  RelayedSocket* find_socket(const Endpoint& inside);
  // Null unless that peer relays it.
  RelayedSocket* find_socket(wire::SocketId id, uint32_t relay);
  std::map<Endpoint, RelayedSocket>& sockets() { return sockets_; }
  const std::map<Endpoint, RelayedSocket>& sockets() const { return sockets_; }
  // All to that address, or with its port if that is not 0.
  auto flows_to(const Endpoint& remote) const {
    const uint16_t last = remote.port != 0 ? remote.port : 65535;
    return std::ranges::subrange(by_destination_.lower_bound(remote),
                                 by_destination_.upper_bound({remote.address, last})) |
           std::views::values;
  }
  const std::set<RelayedFlow*>& sip_flows() const { return sip_flows_; }
  // One of a few, in turn, that has been idle longest.
  RelayedFlow* idle_flow();

  // Add a flow to it at once. It has no id until it is given a relay.
  RelayedSocket& add_socket(const Endpoint& inside, bool is_own);
  // `id` is that from before a restart, or else 0.
  void give_relay(RelayedSocket& socket, uint32_t relay, uint16_t port, wire::SocketId id = 0);
  void take_relay_away(RelayedSocket& socket);
  RelayedFlow& add(RelayedSocket& socket, const FlowKey& key, const Framing& framing, Time now);
  // Its sender must be closed. A socket ends with its last flow.
  void erase(RelayedFlow& flow);

  // Has the kernel divert its packets.
  void take(RelayedFlow& flow);
  void release(RelayedFlow& flow, RelayCause cause);
  void add_place(RelayedFlow& flow, const FlowKey& key);
  void erase_place(RelayedFlow& flow, const FlowKey& key);
  void mark_sip(RelayedFlow& flow);
  void on_relay_answer(RelayedFlow& flow, Time now);

  void transmit(const RelayedFlow& flow, wire::Marks marks, Bytes payload) const;
  // Where a packet for that flow is made to arrive; a device of 0 if that is not yet known.
  Framing arrival_of(const RelayedFlow& flow) const;

  void schedule(const RelayedFlow& flow, Time limit = kNever);
  RelayedFlow* due(Time now) const {
    const std::optional<uint32_t> index = timers_.due(now);
    return index ? flows_[*index].get() : nullptr;
  }
  Time next_deadline() const { return timers_.next(); }
  static Time end_of(const RelayedFlow& flow);

 private:
  void set_taken(const RelayedFlow& flow, const FlowKey& place, bool taken);
  void remember(const RelayedSocket& socket);

  const CurrentRoster& roster_;
  Capture& capture_;
  RelayOutput& output_;
  const RandomSource& random_;
  std::map<Endpoint, RelayedSocket> sockets_;
  std::map<wire::SocketId, RelayedSocket*> by_id_;
  std::vector<std::unique_ptr<RelayedFlow>> flows_;
  std::vector<uint32_t> free_;
  tsl::robin_map<FlowKey, RelayedFlow*, FlowKeyHash> by_place_;
  std::multimap<Endpoint, RelayedFlow*> by_destination_;
  std::set<RelayedFlow*> sip_flows_;
  DeadlineQueue timers_;
  uint32_t turn_ = 0;
};

}  // namespace fectun
