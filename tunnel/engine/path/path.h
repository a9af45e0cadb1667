// One way to a peer: packs frames into sealed datagrams, and keeps what acks tell of it.
#pragma once

#include "tunnel/engine/output.h"
#include "tunnel/engine/path/congestion_guard.h"
#include "tunnel/engine/path/ecn_check.h"
#include "tunnel/engine/path/jitter_margin.h"
#include "tunnel/engine/path/ledger.h"
#include "tunnel/engine/path/liveness.h"
#include "tunnel/engine/path/path_mtu.h"
#include "tunnel/engine/path/receipts.h"
#include "tunnel/engine/session/sessions.h"
#include "tunnel/engine/status.h"

namespace fectun {

// What the paths to one peer share.
struct PathContext {
  Output& output;
  Sessions& sessions;
  PeerCounters& counters;
  int64_t sealed = 0;  // on all of them, which bounds the use of a key on each
};

class Path {
 public:
  Path(PathContext& context, uint32_t first_number);

  // The most bytes of frames that one datagram holds.
  size_t capacity() const {
    return mtu_.size() - route_.remote.address.header_size() - wire::kTransportOverhead;
  }

  // Makes sure that the open datagram has this DSCP and `size` bytes of room, at most capacity().
  Writer& make_room(size_t size, uint8_t tos, Time now);
  // The open datagram's number.
  int64_t number() const { return ledger_.next_number(); }
  void ask_for_ack(Urgency urgency) { urgency_ = std::max(urgency_, urgency); }
  // The open datagram holds bytes that we would shed for a congestion mark.
  void allow_ecn(Time now) { ecn_capable_ = ecn_.may_mark(now); }

  template <typename Frame>
  void send_control(const Frame& frame, size_t max_size, Time now) {
    wire::write(make_room(max_size, tos_, now), frame);
  }
  void ping(Time now);
  // A ping under keys that are not yet in use.
  void confirm(Session& session, const Route& route, Time now);

  // Sends the open datagram, with an ack if one is wanted.
  void flush(Time now);
  bool is_about_to_send(Time now) const { return is_open_ || now >= receipts_.ack_deadline(); }
  // Tests the path's MTU, and whether it carries ECN, where either is due.
  void probe_path(Time now);
  Time next_path_probe() const { return std::min(mtu_.next_deadline(), ecn_.next_test()); }

  // Returns whether the ack shows that datagrams still arrive.
  bool on_ack(const wire::AckFrame& ack, int64_t carrier, Time now);
  void on_received(int64_t number, Urgency urgency, uint8_t tos, Time now);
  // The peer has lost its state, and numbers its datagrams from `first`.
  void restart_receiving(uint32_t first);

  const Route& route() const { return route_; }
  void set_route(const Route& route, Time now);

  const Ledger& ledger() const { return ledger_; }
  const Receipts& receipts() const { return receipts_; }
  PathMtu& mtu() { return mtu_; }
  const PathMtu& mtu() const { return mtu_; }
  EcnCheck& ecn() { return ecn_; }
  CongestionGuard& guard() { return guard_; }
  const CongestionGuard& guard() const { return guard_; }
  Duration jitter_margin() const { return jitter_.margin(); }
  Liveness& liveness() { return liveness_; }
  const Liveness& liveness() const { return liveness_; }

 private:
  void probe_mtu(Time now);
  void test_ecn(Time now);
  bool peer_echoes_ecn() const;
  bool rides_soon(Time now) const;
  bool is_long() const;
  void open(size_t capacity, Time now);
  void seal(Session* session, const Route& route, Time now);
  void seal(Time now) { seal(context_.sessions.current(), route_, now); }

  PathContext& context_;
  Route route_;
  Ledger ledger_;
  Receipts receipts_;
  PathMtu mtu_;
  EcnCheck ecn_;
  CongestionGuard guard_;
  JitterMargin jitter_;
  Liveness liveness_;
  int64_t last_wanting_ack_ = 0;
  Time last_data_sent_ = kLongAgo;
  uint16_t congestion_marks_ = 0;

  // The open datagram. Control frames take the DSCP of the latest data, in either direction.
  bool is_open_ = false;
  bool ecn_capable_ = false;
  uint8_t tos_ = 0;
  Urgency urgency_ = Urgency::kNone;
  wire::Stamp stamp_ = 0;
  Writer frames_;
  std::array<uint8_t, wire::kMaxDatagramSize> buffer_{};
};

}  // namespace fectun
