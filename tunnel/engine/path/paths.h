// The ways to one peer: which are open, which carries the calls, and which are pinged when.
#pragma once

#include <memory>

#include "tunnel/engine/path/path.h"
#include "tunnel/engine/path/path_plan.h"

namespace fectun {

// Names one of our datagrams.
struct DatagramId {
  PathId path = 0;
  int64_t number = -1;

  bool operator==(const DatagramId&) const = default;
};

class Paths {
 public:
  // A path, or a peer, that is down is called only this long, unless the policy says where it is.
  static constexpr Duration kRetryTime = 120s;
  // The gap between calls on a metered link that was last of use this long ago.
  static Duration metered_gap(Duration down_for);

  Paths(Context& engine, const PeerPolicy& policy, Keyring& keyring, PeerCounters& counters,
        uint32_t first_number);
  Paths(const Paths&) = delete;
  Paths& operator=(const Paths&) = delete;

  // One that has been open.
  Path& operator[](PathId id) const { return *slots_[id].path; }
  const std::vector<Path*>& open() const { return open_; }
  // The one that a handshake opens.
  Path& first() const { return (*this)[0]; }
  // The one that takes new packets.
  Path& active() const { return *active_; }
  // Null if no other is up, or has been lately.
  Path* backup() const { return backup_; }
  Path* other_than(const Path& path) const { return &path == active_ ? backup_ : active_; }
  // For control frames: the carrier, unless it is in trouble and the backup is not.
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
  bool any_answering(Time now) const {
    return std::ranges::any_of(open_, [=](const Path* path) { return path->is_answering(now); });
  }
  bool knows(wire::LinkTag there) const {
    return std::ranges::any_of(open_,
                               [=](const Path* path) { return path->links().there == there; });
  }
  bool has_remote(const Endpoint& remote) const;
  // A call would use the tunnel, were it to work.
  void note_demand(Time now) { last_demand_ = now; }
  bool is_wanted(Time when) const;
  SendAlignment& alignment() { return context_.alignment; }
  int64_t sealed() const { return context_.sealed; }
  // What a datagram holds on each path that is up.
  size_t capacity() const;
  void want_more_capacity(Time now) const;

  // The path that answers between those links; null if none does.
  Path* between(LinkPair links, Time now) const;
  // Whether the tunnel works only elsewhere: at this moment, and for longer than a second.
  bool is_cut(LinkPair links, Time now) const;
  bool is_down(LinkPair links) const;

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
  void on_link(Path& path, const wire::LinkFrame& link);
  // Reports a hole by a faster path, if there is one.
  void report_hole(const Path& path, Time now) const;
  void on_side_ack(const wire::SideAckFrame& frame, Time now) const;
  void on_restart(const wire::Greeting& greeting, Time now);

  // ICMP says that no program has the port to which one of our datagrams went.
  void on_refusal(const Endpoint& remote, PathId id, uint32_t number, Time now) const;
  // A call's other direction is arriving outside the tunnel.
  void on_direct_packet(Time now);
  // From when the silence in a call is worth a handshake, which a new daemon there would answer.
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
    Throttle turns{1s};
  };

  template <typename Works>
  Path* find_between(LinkPair links, Works works) const;
  Path& open_path(PathId id, uint32_t first_number, Time now);
  void close(PathId id, Time now);
  Time last_heard() const;
  bool is_open(PathId id) const { return std::ranges::count(open_, slots_[id].path.get()) > 0; }
  void close_abandoned(Time now);
  void plan(Time now);
  void put_on_link(Path& path, wire::LinkIndex link, Route route, Time now);
  void try_next_address(Path& path, Time now);
  void choose(Time now);
  Time send_due(bool pings, Time now);
  Time next_ping(const Path& path) const;
  Time next_retry(const Path& path) const;

  PathContext context_;
  const PeerPolicy& policy_;
  std::array<Slot, kIds> slots_;
  std::vector<Path*> open_;
  std::vector<Destination> destinations_;
  bool wants_plan_ = false;
  std::ptrdiff_t theirs_up_ = 0;
  estimator::LinkChoice choice_;
  Path* active_ = nullptr;
  Path* backup_ = nullptr;
  bool active_answered_ = false;
  Time last_demand_ = kLongAgo;
  Time first_direct_packet_ = kLongAgo;  // since the peer was last heard
  Time alerted_ = kLongAgo;  // paths that were last pinged before this are pinged at once
};

}  // namespace fectun
