// The flows that might lead to one peer. It takes each only while probes show that it does.
#pragma once

#include "tunnel/engine/proof/harm_judge.h"
#include "tunnel/engine/proof/homed_flow.h"
#include "tunnel/engine/proof/probe_group.h"
#include "tunnel/engine/proof/recent_tokens.h"
#include "tunnel/engine/send/sender.h"

namespace fectun {

// How long the answer for a flow that is already in the tunnel waits for a ride.
inline constexpr Duration kAnswerWait = 40ms;

// A flow's own packets drive its probes, so a silent flow costs none.
class Prover {
 public:
  Prover(PeerContext& peer, Sender& sender, const HarmJudge& judge);

  // The peer's id for our probes while it is up, and nothing while it is down.
  void set_responder(std::optional<wire::ResponderId> responder, Time now);

  void on_restart(Time now);
  void on_sighting(const Sighting& sighting, Time now);
  // A flow that it has taken is leaving by some listed link.
  void on_moved(const FlowKey& key, const Framing& framing, Time now);
  void on_links_change();
  // A packet that the kernel has taken for us.
  void send(const UdpPacket& packet, const Framing& framing, Time now);
  void on_answer(const wire::AnswerFrame& answer, Time now);
  // The reverse of this flow has just been proven, so a NAT may have opened for it.
  void try_again(const FlowKey& key);
  // The probes of its reverse have stopped coming, so a NAT may have forgotten it.
  void refresh(const FlowKey& key, Time now);

  void run_timers(Time now);
  Time next_deadline() const { return reviews_.empty() ? kNever : reviews_.front().first; }

  void apply_policy(Time now);
  void end_flows(Time now);

  // Whether it has flows that found no way to the peer, and none that did.
  bool is_fruitless(Time now) const { return taken_ == 0 && now < last_unanswered_ + 1s; }
  bool has_taken(const FlowKey& key) const;
  std::vector<DirectFlow> direct_flows(Time now) const;
  // How many those were at their last review, less the strays.
  size_t direct_count() const { return direct_; }

 private:
  // A flow's first probes.
  static constexpr Duration kQuickGap = 15ms;
  static constexpr int kQuickProbes = 8;
  // For an answer, past the round trip.
  static constexpr Duration kLapse = 450ms;
  // Between a taken flow's own probes.
  static constexpr Duration kLongestRefresh = 5s;

  using Lanes = std::map<std::tuple<Address, Address, int>, ProbeGroup>;

  struct Candidate : HomedFlow {
    Sighting::Place place{};
    Lanes::iterator lane;
    wire::ProofId proof = 0;
    Time first_seen;
    Time last_seen;
    Time proven = kLongAgo;
    Asking asking;
    int attempts = 0;  // since it was last taken, or last had a reason to hope
    bool taken = false;
    bool answered = false;
    bool counted_as_direct = false;
    BypassReason cause = BypassReason::kProving;
    wire::Verdict verdict{};
    Time suspended = kLongAgo;  // when it was released for a fault of the whole tunnel
    int answers_while_down = 0;
  };
  struct Question {
    FlowKey key;
    wire::ProofId proof = 0;
    Time asked;
    bool fair = true;  // its tunnel_probe went by the same links
    bool answered = false;
  };

  Candidate* find(const FlowKey& key) const;
  Candidate* add(const Sighting& sighting, Time now);
  bool evict_one(Time now);
  void erase(Candidate& flow, Time now);
  void note_packet(Candidate& flow, const UdpPacket& packet, const Framing& framing, Time now);
  void join_lane(Candidate& flow);
  void leave_lane(Candidate& flow);
  const Rule* rule_of(const Candidate& flow) const;
  const Rule* rule_if_direct(const Candidate& flow, Time now) const;
  void count_as_direct(Candidate& flow, bool direct);

  std::optional<BypassReason> obstacle(const Candidate& flow, Time now) const;
  void pursue(Candidate& flow, Time now);
  Time oldest_excusable(Time now);
  bool outlives_link(Candidate& flow, Time now);
  void suspend(Candidate& flow, Time now);
  void resume(Time now);
  void check_proof(Candidate& flow, Time now);
  void keep_proven(Candidate& flow, Time now);
  void probe(Candidate& flow, Time now);
  void take(Candidate& flow, Time now);
  void release(Candidate& flow, BypassReason cause, Time now);

  PeerContext& peer_;
  Sender& sender_;
  const HarmJudge& judge_;
  std::optional<wire::ResponderId> responder_;

  tsl::robin_map<FlowKey, std::unique_ptr<Candidate>, FlowKeyHash> flows_;
  Lanes lanes_;
  RingQueue<std::pair<Time, Candidate*>> reviews_;  // one for each flow
  RecentTokens<Question> questions_;
  wire::ProofId next_proof_ = 0;
  uint16_t races_ = 0;
  size_t taken_ = 0;
  size_t direct_ = 0;
  Duration round_trip_{};  // as of the last good race, so that a new queue does not put off a lapse
  Time last_outage_ = kLongAgo;
  Time last_race_ = kLongAgo;
  Time pace_ = kLongAgo;
  Time suspended_until_ = kLongAgo;
  Throttle resumptions_{100ms};
  Time last_unanswered_ = kLongAgo;
};

}  // namespace fectun
