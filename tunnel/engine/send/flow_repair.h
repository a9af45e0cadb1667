// Sends one flow's units with the parity and copies that its planner asks for, and reports their
// fates to it.
#pragma once

#include "estimator/bulk_gate.h"
#include "estimator/video_gate.h"
#include "fec/stream_encoder.h"
#include "tunnel/base/prefetch_list.h"
#include "tunnel/engine/send/backup_copier.h"
#include "tunnel/engine/send/flow_writer.h"
#include "tunnel/engine/send/resender.h"
#include "tunnel/engine/send/span_sender.h"
#include "tunnel/engine/status/peer_log.h"

namespace fectun {

// What all of a peer's outbound flows use.
struct SendContext {
  Paths& paths;
  PeerCounters& counters;
  PeerLog& log;
  fec::StreamEncoder::Scratch& scratch;
  Resender resender;
  BackupCopier backup_copier;
  estimator::PathStatistics statistics;
};

class FlowRepair {
 public:
  FlowRepair(SendContext& context, FlowWriter& writer, FlowCounters& counters,
             const estimator::FecSettings& settings, Time now);
  FlowRepair(const FlowRepair&) = delete;
  FlowRepair& operator=(const FlowRepair&) = delete;

  void send(const wire::Unit& unit, Path& path, Time now);
  // Sends a copy if the caps allow it.
  bool resend(const SentPacket& sent, Path& path, Time now);
  void on_asked_copy_arrived(fec::Sequence sequence);
  // Nothing is repaired while the peer refuses the flow.
  void set_refused(bool refused) { refused_ = refused; }

  // When parity is owed although no packet has come.
  Time parity_deadline() const { return std::min(stream_deadline(), spans_.due()); }
  void note_for_prefetch(PrefetchList& prefetch) const;
  void flush_parity(Time now);

  estimator::BulkGate& bulk() { return bulk_; }
  estimator::VideoGate& video() { return video_; }
  estimator::Planner& planner() { return planner_; }
  const estimator::Planner& planner() const { return planner_; }
  fec::Sequence next_sequence() const { return encoder_.next_sequence(); }
  const fec::PacketWindow& window() const { return encoder_.window(); }
  Time sent_time(const fec::PacketWindow::Packet& packet) const {
    return fectun::sent_time(packet, planner_.cadence().last_packet());
  }

 private:
  // A packet whose fate the planner has yet to hear.
  struct Unjudged {
    DatagramId datagram;
    Time sent;
    uint16_t size;
    bool may_be_copied;
    bool asked_copy_arrived;
  };

  estimator::Conditions conditions(Time now) const;
  void report_fates(Time now);
  void keep_what_is_needed(const Path& path, Time now);
  void send_data(const fec::PacketWindow::Packet& packet, Path& path, bool copy, Time now);
  void send_parity(const fec::Parity& parity, Time now);
  void send_span_parity(Time now);
  bool spend(size_t size, Path& path, estimator::Planner::Purpose purpose, Time now);
  bool may_repair_video(const Path& path, Time now) const {
    return path.allowance() == wire::Allowance::kAll || !video_.has_video(now);
  }
  Time stream_deadline() const;
  Time parity_due(const fec::Run& run, fec::Sequence position) const;

  SendContext& context_;
  FlowWriter& writer_;
  FlowCounters& counters_;
  bool refused_ = false;
  estimator::VideoGate video_;
  estimator::BulkGate bulk_;
  uint32_t last_parity_size_ = 0;
  fec::StreamEncoder encoder_;
  RingQueue<Unjudged> unjudged_;
  estimator::Planner planner_;
  SpanSender spans_;
};

}  // namespace fectun
