// Gathers a Snapshot in slices, between which the packet loop goes on.
#include "tunnel/daemon/data_plane.h"

namespace fectun {
namespace {

constexpr Duration kSlice = 150us;
constexpr size_t kRoomForFlows = 256;

class PeerLister {
 public:
  PeerLister(const std::vector<PeerPolicy>& peers, bool with_flows, std::vector<PeerStatus>& list)
      : left_(peers), with_flows_(with_flows), list_(list) {
    list_.reserve(peers.size());
  }

  bool is_done() const { return left_.empty(); }

  // So that the loop never has to copy a long list.
  void make_room() {
    if (!next_flow_) return;
    PeerStatus& peer = list_.back();
    const size_t most = peer.outbound_flows + peer.inbound_flows + kRoomForFlows;
    if (peer.flows.capacity() < most) peer.flows.reserve(most);
  }

  // Returns whether it may go on without make_room().
  bool list_some(Engine& engine, Time now) {
    // A reload may have removed it meanwhile.
    const Peer* peer = engine.find_peer(left_.front().name, now);
    const bool is_new = !next_flow_;
    if (peer != nullptr && is_new) list_.push_back(peer->status());
    next_flow_ = peer != nullptr && with_flows_
                     ? peer->list_flows(next_flow_.value_or(0), list_.back(), now)
                     : std::nullopt;
    if (!next_flow_) left_ = left_.subspan(1);
    return !is_done() && !(is_new && next_flow_);
  }

 private:
  std::span<const PeerPolicy> left_;
  bool with_flows_;
  std::vector<PeerStatus>& list_;
  std::optional<wire::FlowId> next_flow_;
};

}  // namespace

Snapshot take_snapshot(Mailbox& loop, DataPlane& plane, bool with_flows) {
  const std::shared_ptr<const Roster> roster = loop.call([&] { return plane.engine().roster(); });
  std::vector<PeerStatus> peers;
  for (PeerLister lister(roster->policy().peers, with_flows, peers); !lister.is_done();) {
    lister.make_room();
    loop.call([&] {
      const Time end = boot_clock() + kSlice;
      while (lister.list_some(plane.engine(), plane.now()) && boot_clock() < end) {
      }
    });
  }
  Snapshot snapshot = loop.call([&] { return plane.snapshot(); });
  if (with_flows) loop.call([&] { plane.engine().list_relayed(snapshot.engine, plane.now()); });
  snapshot.engine.peers = std::move(peers);
  return snapshot;
}

}  // namespace fectun
