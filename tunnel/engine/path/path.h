// One way to a peer: packs frames into sealed datagrams, and keeps what acks tell of it.
#pragma once

#include "estimator/link_choice.h"
#include "estimator/path_odds.h"
#include "tunnel/engine/host/output.h"
#include "tunnel/engine/path/ack_tracker.h"
#include "tunnel/engine/path/address_check.h"
#include "tunnel/engine/path/congestion_guard.h"
#include "tunnel/engine/path/ecn_check.h"
#include "tunnel/engine/path/jitter_margin.h"
#include "tunnel/engine/path/keyring.h"
#include "tunnel/engine/path/liveness.h"
#include "tunnel/engine/path/path_mtu.h"
#include "tunnel/engine/path/peer_clock.h"
#include "tunnel/engine/path/send_alignment.h"
#include "tunnel/engine/path/sent_history.h"
#include "tunnel/engine/status/status.h"

namespace fectun {

// The one measure of whether a path works. From worst to best, so that two can be compared.
enum class PathHealth : uint8_t {
  kDown,      // It has never answered, has been given up, or its link is unusable.
  kSilent,    // An ack is overdue. It may be in an outage, and is not yet given up.
  kDegraded,  // Acks come, but far later than usual, or they report heavy loss.
  kGood,
};

// 0 is the path that a handshake opens. The rest have kOpenedByPeer set, or were opened by us.
using PathId = uint8_t;
inline constexpr PathId kOpenedByPeer = 8;
// A call counts as running for this long after its last packet.
inline constexpr Duration kCallTime = 3s;

// A link at each end.
struct LinkPair {
  wire::LinkTag here = wire::kUnlisted;
  wire::LinkTag there = wire::kUnlisted;

  bool operator==(const LinkPair&) const = default;
};

// What the paths to one peer share.
struct PathContext {
  Output& output;
  const RandomSource& random;
  Keyring& keyring;
  PeerCounters& counters;
  int64_t sealed = 0;         // on all of them, which bounds the use of a key on each
  Time last_data = kLongAgo;  // either way
  SendAlignment alignment{};
  bool has_backup = false;
};

class Path {
 public:
  Path(PathContext& context, PathId id, uint32_t first_number);
  PathId id() const { return id_; }

  // The most bytes of frames that one datagram holds.
  size_t capacity() const {
    return mtu_.size() - route_.remote.address.header_size() - wire::kTransportOverhead;
  }
  // Makes sure that the open datagram has this DSCP and `size` bytes of room, at most capacity().
  Writer& make_room(size_t size, uint8_t tos, Time now);
  // The open datagram's number.
  int64_t number() const { return history_.next_number(); }
  void ask_for_ack(Urgency urgency) { urgency_ = std::max(urgency_, urgency); }
  // Marks the open datagram for ECN, since it holds repair that congestion would make us withhold.
  void allow_ecn(Time now) { ecn_capable_ = ecn_.may_mark(now); }

  template <typename Frame>
  void send_control(const Frame& frame, Time now) {
    wire::write(make_room(wire::max_size(frame), tos_, now), frame);
  }
  void ping(Time now);
  // Adds a ping to the open datagram.
  void add_ping(Time now);
  // Pings now or, on a link that stalls, together with the next packet.
  void ping_soon(Time now);
  // Sends a ping by that route, without changing the path's own. Returns its number.
  int64_t ping_by(const Route& route, SessionKeys* session, Time now);
  // Sends the open datagram, with an ack if one is wanted.
  void flush(Time now);
  bool is_about_to_send(Time now) const { return is_open_ || now >= ack_deadline(); }
  // Tests a new address, the MTU, and whether ECN is carried, where any is due.
  void run_tests(Time now);
  Time next_test() const;

  // Returns whether the ack shows that datagrams still arrive.
  bool on_ack(const wire::AckFrame& ack, int64_t datagram, Time now);
  void on_side_ack(const wire::AckFrame& ack, Time now) { history_.apply_fates(ack, now); }
  void on_challenge_echo(uint32_t token, Time now);
  void on_sign_of_death(Time now) { liveness_.on_sign_of_death(now); }
  // For each datagram that arrives.
  void before_frames(const Route& route, size_t size, wire::Stamp stamp, Time now);
  void after_frames(int64_t number, Urgency urgency, uint8_t tos, Time now);
  // The peer has lost its state, and numbers its datagrams from `first`.
  void restart_receiving(uint32_t first);

  const Route& route() const { return route_; }
  // Moves the path to an address that the policy names, or at which the peer is known to receive.
  void set_route(const Route& route, Time now);
  // Moves it to an address that may be forged, and must be validated.
  void try_route(const Route& route, Time now);
  // The latest validated route. Its port is 0 if there is none.
  Route valid_route() const { return check_ ? check_->fallback().value_or(Route{}) : route_; }
  bool is_validated() const { return !check_ && route_.remote.port != 0; }
  // Our address, as the latest datagram had it.
  const Address& local() const { return local_; }

  // The device by which its datagrams have been seen to leave; 0 if unknown.
  uint32_t exit() const { return exit_; }
  void on_exit(uint32_t device) { exit_ = device; }

  const wire::LinkFrame& link() const { return link_; }
  const wire::LinkFrame& peer_link() const { return peer_link_; }
  void set_link(const wire::LinkFrame& link, Time now);
  void set_peer_link(const wire::LinkFrame& link, Time now) {
    peer_link_ = link;
    if (is_spent_at_peer()) go_down(now);
  }
  wire::Allowance allowance() const { return std::max(link_.allowance, peer_link_.allowance); }
  bool is_spent_at_peer() const { return peer_link_.allowance >= wire::Allowance::kNothing; }
  LinkPair links() const { return {link_.tag, peer_link_.tag}; }
  bool is_metered() const { return link_.metered || peer_link_.metered; }
  // Its link is gone, has no carrier or no address, or has used up its month. Nothing is sent then.
  bool is_blocked() const { return blocked_ || is_spent_at_peer(); }
  void set_blocked(bool blocked, Time now);
  // Forgets all but its numbers, which must never repeat.
  void start_over(Time now);

  PathHealth health(Time now) const;
  // Whether its health is better than kDown, which takes no clock to tell.
  bool is_up() const { return up_; }
  // It stays down without keys, or while no address has been validated.
  void go_up(Time now);
  void go_down(Time now);
  // When it went down, or was last heard on if that is later.
  Time down_since() const { return down_since_; }
  Time gives_up_at() const { return up_ ? aligned(liveness_.gives_up_at(round_trip())) : kNever; }
  // When to send something that is `due`, so that it does not hold up speech.
  Time aligned(Time due) const;
  Time ack_deadline() const { return aligned(acks_.ack_deadline()); }
  // Whether acks that stop here are more likely held up in a queue than lost.
  bool may_stall(Time now) const { return now < last_stall_ + kStallMemory || is_clean(now); }
  bool is_clean(Time now) const { return now > history_.last_loss() + kCleanTime; }
  estimator::LinkView view(Time now) const;
  // How long the peer may keep a prompt ack back.
  Duration ack_wait() const;

  Duration round_trip() const { return history_.round_trip().mean(); }
  // The median, which a spike hardly moves.
  Duration usual_round_trip() const { return quality_.round_trip(); }
  double recent_loss() const { return quality_.recent_loss(); }
  estimator::PathOdds& odds() { return odds_; }
  const estimator::PathOdds& odds() const { return odds_; }
  const SentHistory& history() const { return history_; }
  const AckTracker& acks() const { return acks_; }
  const PeerClock& clock() const { return clock_; }
  PathMtu& mtu() { return mtu_; }
  const PathMtu& mtu() const { return mtu_; }
  EcnCheck& ecn() { return ecn_; }
  CongestionGuard& congestion() { return congestion_; }
  const CongestionGuard& congestion() const { return congestion_; }
  Duration jitter_margin() const { return jitter_.margin(); }
  const Liveness& liveness() const { return liveness_; }
  LinkCounters& counters() { return counters_; }
  const LinkCounters& counters() const { return counters_; }

 private:
  static constexpr Duration kStallMemory = 30min;
  static constexpr Duration kCleanTime = 60s;
  static constexpr Duration kMayReturnTime = 120s;

  void probe_mtu(Time now);
  void test_ecn(Time now);
  Time next_challenge() const;
  Time next_mtu_probe() const;
  void on_settled(int64_t number, const SentHistory::Record& record, Time now);
  void validate(Time now);
  bool may_hold_ack(Time now) const;
  bool pings_wait(Time now) const;
  bool sent_data_lately(Time now) const;
  bool is_long() const;
  size_t wire_size(size_t frames) const {
    return frames + wire::kTransportOverhead + route_.remote.address.header_size();
  }
  void open(size_t capacity, Time now);
  void pad_like_the_last();
  void introduce(SentHistory::Record& record);
  void seal(SessionKeys* session, const Route* route, SentHistory::Record record);
  void seal(Time now);

  PathContext& context_;
  PathId id_;
  Route route_;
  Address local_;
  uint32_t exit_ = 0;
  std::optional<AddressCheck> check_;
  Time challenged_ = kLongAgo;
  wire::LinkFrame link_;
  wire::LinkFrame peer_link_;
  // Datagrams from this one on name our link, until one of them is acknowledged.
  std::optional<int64_t> naming_from_;
  bool blocked_ = false;
  bool up_ = false;
  Time down_since_ = kLongAgo;
  Time last_stall_ = kLongAgo;
  SentHistory history_;
  AckTracker acks_;
  PeerClock clock_;
  PathMtu mtu_;
  EcnCheck ecn_;
  CongestionGuard congestion_;
  JitterMargin jitter_;
  Liveness liveness_;
  estimator::LinkQuality quality_;
  estimator::PathOdds odds_;
  LinkCounters counters_;
  int64_t last_wanting_ack_ = 0;
  Time last_data_sent_ = kLongAgo;
  uint16_t congestion_marks_ = 0;
  size_t full_size_ = 0;  // of the frames in the latest full datagram, which the next may match

  // The open datagram. Control frames take the DSCP of the latest data, in either direction.
  bool is_open_ = false;
  bool is_full_ = false;  // of small frames, with more to come
  bool ecn_capable_ = false;
  uint8_t tos_ = 0;
  Urgency urgency_ = Urgency::kNone;
  wire::Stamp stamp_ = 0;
  Writer frames_;
  std::array<uint8_t, wire::kMaxDatagramSize> buffer_{};
};

}  // namespace fectun
