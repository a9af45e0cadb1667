// The paths to one peer: which are open, which is active, and which is its backup.
#pragma once

#include <memory>

#include "tunnel/engine/host/address_holds.h"
#include "tunnel/engine/path/path.h"
#include "tunnel/engine/path/path_plan.h"
#include "tunnel/engine/path/ping_schedule.h"

namespace fectun {

// Names one of our datagrams.
struct DatagramId {
  PathId path = 0;
  int64_t number = -1;

  bool operator==(const DatagramId&) const = default;
};

class Paths {
 public:
  Paths(const PathContext& context, const PeerPolicy& policy, const LocalLinks& links,
        const AddressHolds& holds, DeviceOutput& devices, uint32_t first_number);
  Paths(const Paths&) = delete;
  Paths& operator=(const Paths&) = delete;

  // The path must have been opened at some time.
  Path& operator[](PathId id) const { return *slots_[id].path; }
  const std::vector<Path*>& open() const { return open_; }
  // The one that a handshake opens.
  Path& first() const { return (*this)[0]; }
  // The one that takes new packets.
  Path& active() const { return *active_; }
  // Null if no other is up, or has been lately.
  Path* backup() const { return backup_; }
  Path* other_than(const Path& path) const { return &path == active_ ? backup_ : active_; }
  // The backup, unless its monthly limit keeps video off it.
  Path* backup_for_video() const {
    return backup_ != nullptr && backup_->allowance() == wire::Allowance::kAll ? backup_ : nullptr;
  }
  // Where to look for the peer: the active path, unless the peer's link there has used up its
  // month.
  const Path& to_dial() const {
    const auto usable = std::ranges::find(open_, false, &Path::is_spent_at_peer);
    return active_->is_spent_at_peer() && usable != open_.end() ? **usable : *active_;
  }
  // For control frames: the active path, unless the backup is in better health.
  Path& control_path(Time now) const;
  bool are_several() const { return open_.size() > 1; }
  // Whether this one has taken over from a normal link that is out.
  bool stands_in(const Path& path) const {
    return &path == active_ && path.id() != choice_.normal();
  }
  bool doubts_active(Duration budget, Time now) const {
    return backup_ != nullptr &&
           choice_.doubts(active_->view(now), backup_->view(now), budget, now);
  }
  bool any_up() const { return std::ranges::any_of(open_, &Path::is_up); }
  // Whether a datagram could leave, up or not.
  bool can_send() const { return context_.keyring.current() != nullptr; }
  // Since when the active path has waited for an ack, with none on any path; kNever if it has not.
  Time unanswered_since() const;
  Time last_heard() const;
  PathHealth best_health(Time now) const;
  bool knows(wire::LinkTag there) const {
    return std::ranges::any_of(open_,
                               [=](const Path* path) { return path->links().there == there; });
  }
  bool has_remote(const Endpoint& remote) const;
  PingSchedule& pings() { return pings_; }
  const PingSchedule& pings() const { return pings_; }
  SendAlignment& alignment() { return context_.alignment; }
  int64_t sealed() const { return context_.sealed; }
  // What a datagram holds on each path that is up.
  size_t capacity() const;
  void want_more_capacity(Time now) const;

  // The path between those links whose health is at least `least`; null if there is none.
  Path* between(LinkPair links, PathHealth least, Time now) const;
  // Whether the tunnel is worse between those links than between some others that are not silent.
  bool is_better_elsewhere(LinkPair links, Time now) const;
  // Whether it is down between them, and up between some others.
  bool is_only_elsewhere(LinkPair links, Time now) const;

  // Pings under keys that are not yet in use.
  void confirm(SessionKeys& session, const Route& route, Time now) const;

  // Our name for the path that the peer's datagram names.
  static PathId id_of(uint8_t named) { return named == 0 ? 0 : named ^ kOpenedByPeer; }
  bool is_replay(PathId id, uint32_t number) const;
  // For an authentic datagram. Null if it names a path of ours that is closed.
  Path* admit(PathId id, uint32_t number, Time now);
  // How a datagram's source is known, if at all.
  enum class Trust : uint8_t { kNone, kShookHands, kWeDialled };
  // The path's newest datagram has come by this route. Returns whether its address is new.
  bool follow(Path& path, Route route, Trust trust, Time now);
  void on_link(Path& path, const wire::LinkFrame& link, Time now);
  // Reports a hole by a faster path, if there is one.
  void report_hole(const Path& path, Time now) const;
  void on_side_ack(const wire::SideAckFrame& frame, Time now) const;
  void on_restart(const wire::Greeting& greeting, Time now);

  // ICMP says that no program has the port to which one of our datagrams went.
  void on_port_unreachable(const Endpoint& remote, PathId id, uint32_t number, Time now) const;
  void on_exit(const Endpoint& remote, PathId id, uint32_t device) const {
    if (is_open(id) && (*this)[id].route().remote == remote) (*this)[id].on_exit(device);
  }
  // A call's other direction is arriving outside the tunnel.
  void on_direct_packet(Time now);
  // When a call has been unanswered for so long that a handshake should look for a restarted
  // daemon.
  Time suspects_newcomer_at() const;

  void set_destinations(std::vector<Destination> destinations);
  void on_links_change(Time now);
  void on_network_change(const std::function<bool(const Address&)>& is_local, Time now);
  void go_down(Time now);

  // Gives up on silent paths, opens and closes others, and chooses among them.
  void review(Time now);
  // Sends what has gathered, and with `pings` the pings that are due. Returns when to call again.
  Time flush(bool pings, Time now);

 private:
  static constexpr size_t kIds = 16;

  struct Slot {
    std::unique_ptr<Path> path;  // never destroyed, since its numbers must go on
    bool heard = false;          // from this instance of the peer
    bool steered = false;        // we choose its link, whichever its datagrams come by
    Destination destination;     // tried in turn while it is down
    Throttle rotations{1s};
    // Its local address is one that the kernel would choose too, and not only one that the peer
    // has.
    bool has_usual_source = true;
    Address former_source;  // which the kernel has since ceased to choose
  };

  Path& open_path(PathId id, uint32_t first_number, Time now);
  void close(PathId id, Time now);
  bool is_open(PathId id) const { return std::ranges::count(open_, slots_[id].path.get()) > 0; }
  void close_abandoned(Time now);
  void plan(Time now);
  void put_on_link(Path& path, wire::LinkIndex link, Route route, Time now);
  void try_next_address(Path& path, Time now);
  void choose(Time now);
  Time send_due(bool pings, Time now);
  Time next_ping(const Path& path) const;

  PathContext context_;
  const PeerPolicy& policy_;
  const LocalLinks& links_;
  const AddressHolds& holds_;
  DeviceOutput& devices_;
  PingSchedule pings_{policy_.keepalive, context_.last_data};
  std::array<Slot, kIds> slots_;
  std::vector<Path*> open_;
  std::vector<Destination> destinations_;
  bool wants_plan_ = false;
  std::ptrdiff_t theirs_up_ = 0;
  estimator::LinkChoice choice_;
  Path* active_ = nullptr;
  Path* backup_ = nullptr;
  bool active_answered_ = false;
  Time first_direct_packet_ = kLongAgo;  // since the peer was last heard
};

void describe_links(const Paths& paths, const LocalLinks& links, PeerStatus& status);

}  // namespace fectun
