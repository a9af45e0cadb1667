// One flow towards a peer: numbers its packets, codes them, and learns from their fates.
#pragma once

#include "fec/stream_encoder.h"
#include "tunnel/engine/peer_context.h"
#include "tunnel/engine/send/code_chooser.h"
#include "tunnel/engine/send/cover.h"
#include "tunnel/engine/send/overhead_meter.h"
#include "tunnel/engine/send/resender.h"

namespace fectun {

// What all of a peer's outbound flows use.
struct SendContext {
  PeerContext& peer;
  Resender resender;
  Cover cover;
  PathMemory memory;
};

// What is known of a flow besides its headers.
struct Origin {
  const NatTable::Mapping* mapping = nullptr;  // for a reply to a routed peer behind NAT
  const FlowKey* inside = nullptr;             // for a flow that was taken after NAT
  std::optional<wire::ProofId> proof{};
};

class OutboundFlow {
 public:
  OutboundFlow(SendContext& context, wire::FlowId id, uint32_t serial, const UdpPacket& first,
               const Origin& origin, const Rule& rule, Time now);

  // `rule` is null once the policy no longer names the flow.
  void set_rule(const Rule* rule, Time now);
  void send(const UdpPacket& packet, Time now);

  // Sends a copy if the caps allow it.
  bool resend(const SentPacket& sent, Path& path, double reserve, Time now);
  void on_copy_arrived(fec::Sequence sequence);

  void on_report(const wire::ReportFrame& report, Time now);
  // The peer may not know this flow: describe it again until it answers.
  void reopen();
  void on_unknown_to_peer() {
    if (acknowledged_) reopen();
  }

  // When parity is owed although no packet has come.
  Time parity_deadline() const;
  void flush_parity(Time now);

  uint64_t packets() const { return counters_.packets; }
  Time last_active() const { return last_active_; }
  uint32_t serial() const { return open_.serial; }
  const FlowKey& key() const { return key_; }
  FlowKey key_for_rules() const { return NatTable::key_for_rules(key_, mapping_.get()); }
  FlowKey inside() const { return inside_.value_or(key_for_rules()); }
  std::optional<wire::ProofId> proof() const { return open_.proof; }
  bool is_refused() const { return verdict_ != wire::Verdict::kAccepted; }
  uint8_t tos() const { return tos_; }
  size_t footprint() const { return encoder_.window().footprint(); }
  FlowStatus status() const;

 private:
  // A packet whose fate the estimator has yet to hear.
  struct Unjudged {
    Carrier datagram;
    Time resending_ends;
    bool copy_arrived;
  };

  void send_unit(const wire::Unit& unit, Time now);
  void learn(Time now);
  void choose_code(Time now);
  void send_parity(const fec::Parity& parity, Time now);
  void send_data(const fec::PacketWindow::Packet& packet, Path& path, bool copy, Time now);
  bool is_too_long_to_resend() const;
  double reserve_for_cover() const;
  bool spend(size_t size, Path& path, double reserve_share, Time now);
  Writer& make_room(Path& path, size_t size, Time now);
  void bypass_refused(fec::Sequence from, Time now);
  Time parity_due(const fec::Run& run, fec::Sequence position) const;
  Time sent_time(const fec::PacketWindow::Packet& packet) const;
  Duration agreed_budget() const;
  void apply_budget();
  bool backs_off() const {
    return protection_.scheme == Scheme::kAdaptive || protection_.scheme == Scheme::kAuto;
  }

  SendContext& context_;
  Protection protection_;
  Duration budget_;  // the agreed one, less any margin for jitter
  Time last_active_;
  bool in_policy_ = true;
  bool acknowledged_ = false;
  bool resending_ = false;
  bool covered_ = false;  // by copies on a spare link
  bool clamp_logged_ = false;
  uint8_t tos_;
  wire::Verdict verdict_ = wire::Verdict::kAccepted;
  uint32_t last_parity_size_ = 0;
  wire::OpenFrame open_;
  FlowCounters counters_;
  fec::StreamEncoder encoder_;
  RingQueue<Unjudged> unjudged_;
  Cadence cadence_;
  OverheadMeter meter_;
  CodeChooser chooser_;

  Carrier described_in_;  // the last datagram to hold open_
  Throttle retries_{1s};
  FlowKey key_;
  std::optional<FlowKey> inside_;
  NatTable::Handle mapping_;
  std::string rule_;
  std::optional<wire::Terms> peer_terms_;
};

}  // namespace fectun
