// The frames inside a transport datagram. See docs/protocol.md.
#pragma once

#include <variant>

#include "fec/parity.h"
#include "fec/span_parity.h"
#include "tunnel/base/address.h"
#include "tunnel/policy/policy.h"
#include "tunnel/wire/probe.h"
#include "tunnel/wire/unit.h"

namespace fectun::wire {

using FlowId = uint32_t;
// Names a flow's headers as the receiver sees them, which a NAT may hide from the sender.
using ProofId = uint32_t;
// A link's place in the policy of the end that has it.
using LinkIndex = uint8_t;
inline constexpr LinkIndex kUnlisted = kMaxLinks;
// That index, below a count of the times that the link has been given other addresses. To a flow
// that was proven before such a change, it is another link.
using LinkTag = uint8_t;
inline constexpr int kLinkIndexBits = 3;
inline LinkIndex index_of(LinkTag tag) {
  return std::min<LinkIndex>(tag % (1 << kLinkIndexBits), kUnlisted);
}

struct DataFrame {
  FlowId flow = 0;
  uint16_t sequence = 0;
  bool resendable = false;    // the sender resends what is lost, so acknowledge promptly
  std::optional<Stamp> copy;  // set on a resent unit: when it was first sent
  uint8_t unit_flags = 0;
  Bytes body;  // the unit, after its prefix
};
inline constexpr size_t kMaxDataHeadSize = 9;

// Sequence numbers in `parity` are relative to a position of which only 16 bits are known.
struct ParityFrame {
  FlowId flow = 0;
  fec::Parity parity;

  // With the position that is nearest to `reference`.
  fec::Parity expanded(fec::Sequence reference) const;
};
inline constexpr size_t kMaxParityHeadSize = 10;
inline constexpr size_t kMaxSymbolHeadSize = 2;

// Only 16 bits of its first sequence are known.
struct SpanFrame {
  FlowId flow = 0;
  fec::SpanParity parity;
};
// All but its symbols.
size_t head_size(const fec::SpanParity& parity);

struct AckFrame {
  static constexpr size_t kMaxHoles = 15;

  uint16_t largest = 0;
  Duration delay{};
  std::optional<uint16_t> congestion_marks;  // a running count
  // Lengths going down from `largest`: received, then missing and received for each hole.
  size_t holes = 0;
  std::array<uint32_t, 2 * kMaxHoles + 1> runs{};
};
inline constexpr size_t kMaxAckSize = 10 + 2 * (2 * AckFrame::kMaxHoles + 1);

// What one end's policy says of a flow.
struct Terms {
  Scheme scheme{};
  Delivery delivery{};
  Duration budget{};

  static Terms of(const Protection& protection) {
    return {protection.scheme, protection.delivery, protection.budget};
  }
  bool operator==(const Terms&) const = default;
};

// A flow's headers on the sender's word alone, for a peer with no direct path.
struct ClaimedHeaders {
  FlowKey key;
  FlowKey inside;  // before the sender's NAT

  bool operator==(const ClaimedHeaders&) const = default;
};

// Tells the receiver which headers to deliver a flow with.
using FlowName = std::variant<ProofId, ClaimedHeaders>;

struct OpenFrame {
  FlowId flow = 0;
  uint32_t serial = 0;  // tells apart the flows that have had this id
  uint16_t first = 0;
  FlowName name;
  Marks marks;
  Terms terms;
};

inline size_t max_size(const OpenFrame& frame) {
  return std::holds_alternative<ProofId>(frame.name) ? 24 : 74;
}

enum class Verdict : uint8_t {
  kAccepted,
  kNotInPolicy,
  kWrongSource,
  kOverLimit,
  kUnproven,
  kMoved,
  kOtherDevice,
  kHarmful,
  kExcluded,
  kNeedsProof,
};

struct ReportFrame {
  FlowId flow = 0;
  uint32_t serial = 0;
  Verdict verdict{};
  uint16_t refused_from = 0;
  Terms terms;
  uint32_t lost_before_repair = 0;
  uint32_t lost_after_repair = 0;
  Duration delay{};  // that `delivery: auto` gives the flow
};
inline constexpr size_t kMaxReportSize = 30;

struct UnknownFlowFrame {
  FlowId flow = 0;
};
struct PingFrame {};
struct GoodbyeFrame {};
// Asks for the ECN bits with which its datagram arrived.
struct EcnTestFrame {};
struct EcnEchoFrame {
  uint8_t bits = 0;
};
inline constexpr size_t kMaxSignalSize = 5;

// Races a probe through the tunnel.
struct TunnelProbeFrame {
  ProofId proof = 0;
  Token digest = 0;
  Marks marks;  // with which the probe left
  uint16_t mtu = 0;
  uint16_t races = 0;        // a running count of tallied probes
  LinkTag link = kUnlisted;  // by which the probe left
};
inline constexpr size_t kMaxTunnelProbeSize = 20;

// Says that both a probe and its tunnel_probe have arrived.
struct AnswerFrame {
  Token token = 0;
  Verdict verdict{};
  std::chrono::milliseconds lag{};  // of the tunnel_probe; negative if it came first
  LinkTag link = kUnlisted;         // by which the probe came
};
inline constexpr size_t kAnswerSize = 12;

// Running counts of what has arrived, by which the sender compares the tunnel with the direct path.
struct TallyFrame {
  uint16_t races = 0;
  uint16_t probes = 0;
  uint16_t tunnel_probes = 0;
  uint32_t packets = 0;
  uint32_t arrived = 0;  // at the first attempt
  uint32_t delivered = 0;
  uint16_t pairs = 0;  // races of which both arrived
};
inline constexpr size_t kTallySize = 22;

// Names the sender's link on the path that carries it.
struct LinkFrame {
  LinkTag tag = kUnlisted;
  bool metered = false;
  std::string device{};

  LinkIndex index() const { return index_of(tag); }
  bool operator==(const LinkFrame&) const = default;
};
inline constexpr size_t kMaxLinkSize = 4 + kMaxDeviceName;

// Only one who receives at the address to which a challenge went can echo it.
// It has 24 bits, so that the smallest ack pays for it, and each datagram gets one guess.
struct ChallengeFrame {
  uint32_t token = 0;
};
struct ChallengeEchoFrame {
  uint32_t token = 0;
};
inline constexpr size_t kChallengeSize = 5;
inline constexpr uint32_t kChallengeMask = (1U << 24) - 1;

// Brings news of holes sooner than a slow path's own ack could.
struct SideAckFrame {
  uint8_t path = 0;
  AckFrame ack;
};
inline constexpr size_t kMaxSideAckSize = 3 + kMaxAckSize;

// Padding, and frames of an unknown type.
struct SkippedFrame {};

using Frame = std::variant<SkippedFrame, DataFrame, ParityFrame, AckFrame, OpenFrame, ReportFrame,
                           UnknownFlowFrame, PingFrame, GoodbyeFrame, EcnTestFrame, EcnEchoFrame,
                           TunnelProbeFrame, AnswerFrame, TallyFrame, LinkFrame, ChallengeFrame,
                           ChallengeEchoFrame, SideAckFrame, SpanFrame>;

// Clears in.ok() if the frame is malformed.
Frame read_frame(Reader& in);

void write(Writer& out, const DataFrame& frame);
// Columns `first` up to but not including `end`.
void write(Writer& out, FlowId flow, const fec::Parity& parity, int first, int end);
void write(Writer& out, const SpanFrame& frame);
void write(Writer& out, const AckFrame& frame);
void write(Writer& out, const OpenFrame& frame);
void write(Writer& out, const ReportFrame& frame);
void write(Writer& out, const UnknownFlowFrame& frame);
void write(Writer& out, PingFrame frame);
void write(Writer& out, GoodbyeFrame frame);
void write(Writer& out, EcnTestFrame frame);
void write(Writer& out, EcnEchoFrame frame);
void write(Writer& out, const TunnelProbeFrame& frame);
void write(Writer& out, const AnswerFrame& frame);
void write(Writer& out, const TallyFrame& frame);
void write(Writer& out, const LinkFrame& frame);
void write(Writer& out, ChallengeFrame frame);
void write(Writer& out, ChallengeEchoFrame frame);
void write(Writer& out, const SideAckFrame& frame);

}  // namespace fectun::wire
