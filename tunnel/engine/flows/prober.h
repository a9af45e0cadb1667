// Sends the probes of one peer's flows, and reads the answers.
#pragma once

#include <map>
#include <optional>
#include <tuple>

#include "tunnel/engine/admission/harm_judge.h"
#include "tunnel/engine/admission/patience.h"
#include "tunnel/engine/admission/recent_tokens.h"
#include "tunnel/engine/flows/capture.h"

namespace fectun {

// A probe goes by the direct path, with the flow's own headers. A tunnel probe goes by the tunnel
// at the same moment. The peer answers when it has both, and says which came first. A flow's own
// packets drive its probes, so a silent flow costs none.
class Prober {
 public:
  // What an answer says of a flow.
  enum class Finding : uint8_t {
    kNothing,
    kConfirmed,  // It leads to the peer, and the tunnel is quick enough.
    kSlower,     // The tunnel is not.
    kMoved,      // It arrives with other headers than before.
    kRefused,
    kLinkDown,  // Its link works, but the tunnel is down there.
  };

  struct Answered {
    OutboundFlow* flow = nullptr;
    Finding finding = Finding::kNothing;
  };

  Prober(uint32_t peer, Capture& capture, Paths& paths, const HarmJudge& judge,
         PeerCounters& counters, const RandomSource& random);

  // The peer's id for our probes while it is up, and nothing while it is down. Returns whether
  // that is a change.
  bool set_responder(std::optional<wire::ResponderId> responder);
  bool has_responder() const { return responder_.has_value(); }

  wire::ProofId new_proof_id() { return next_proof_++; }
  void join_group(OutboundFlow& flow);
  void leave_group(OutboundFlow& flow);

  // Each sends a probe if one is due: for a flow that is not proven, and for one that is.
  // `sighting` is null if the packet has not gone directly.
  void seek_proof(OutboundFlow& flow, const Sighting* sighting, Time now);
  void keep_proof(OutboundFlow& flow, Time now);
  void probe(OutboundFlow& flow, Time now);
  // For a flow that is not proven: whether its first probes, or digests, have gone unanswered.
  bool has_failed(const OutboundFlow& flow, Time now) const {
    return flow.proof.has_failed(paths_.active().round_trip(), probes_per_answer(), now);
  }
  // Its probes are no use for now, and so come seldom.
  void slow_down(OutboundFlow& flow) const { flow.proof.on_refusal(probes_per_answer()); }
  // The peer has seen a packet whose digest was sent. Returns its flow, if that is news.
  OutboundFlow* on_seen(const wire::SeenFrame& seen, Time now);
  // Asks the peer to deliver the flow as it does its sibling.
  void presume(const OutboundFlow& flow, const OutboundFlow& sibling, Time now);
  // The flow for which a digest or a presumption has lately been sent; null if there is none.
  OutboundFlow* flow_of(wire::ProofId proof, Time now);
  // Makes a proven flow's next probe due at once.
  static void hasten(OutboundFlow& flow, Time now);
  // Whether a proven flow's probes, or its group's, have gone unanswered for too long.
  bool has_lapsed(OutboundFlow& flow, Time now);

  // With `drops`, or for a guarded flow, there is no direct path to compare the tunnel with.
  Answered on_answer(const wire::AnswerFrame& answer, bool drops, Time now);

 private:
  using GroupKey = std::tuple<Address, Address, int>;

  struct Question {
    FlowKey key;
    wire::ProofId proof = 0;
    Time asked;
    bool same_links = true;  // the tunnel probe went by the probe's links
    bool answered = false;
  };

  Finding read(const wire::AnswerFrame& answer, const Question& question, OutboundFlow& flow,
               bool compares, Time now);
  void send_digest(OutboundFlow& flow, const Sighting& sighting, Time now);
  Time lapses_if_asked_before(Time now);
  int probes_per_answer() const { return static_cast<int>(patience_.probes_per_answer()); }

  uint32_t peer_;
  Capture& capture_;
  Paths& paths_;
  const HarmJudge& judge_;
  PeerCounters& counters_;
  const RandomSource& random_;
  std::optional<wire::ResponderId> responder_;

  std::map<GroupKey, ProbeGroup> groups_;
  RecentTokens<Question> questions_;
  RecentTokens<FlowKey> named_;     // by proof id
  RecentTokens<bool> ports_asked_;  // their destination ports
  Patience patience_;
  Duration lapse_ = Proof::kLapse;
  wire::ProofId next_proof_ = 0;
  uint16_t races_ = 0;
  Duration round_trip_{};  // at the last confirmation, so that a new queue does not put off a lapse
  Time last_outage_ = kLongAgo;
  Time last_race_ = kLongAgo;
  Time pace_ = kLongAgo;
};

}  // namespace fectun
