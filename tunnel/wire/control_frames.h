// The frames that carry no speech. Each has a type from 1 to 31, and a list of its fields. To add
// one, define it here and name it in `Frame`, in frames.h. See docs/protocol.md.
#pragma once

#include <string>

#include "tunnel/wire/fields.h"
#include "tunnel/wire/probe.h"
#include "tunnel/wire/unit.h"

namespace fectun::wire {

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

// What one end's policy says of a flow.
struct Terms {
  Scheme scheme{};
  Delivery delivery{};
  Duration budget{};

  static Terms of(const Protection& protection) {
    return {protection.scheme, protection.delivery, protection.budget};
  }
  static void fields(auto& io, auto& terms) {
    io.fixed(1, terms.scheme);
    io.fixed(1, terms.delivery);
    io.fixed(3, terms.budget);
  }
  bool operator==(const Terms&) const = default;
};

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
  kNoRelay,
  kForbidden,
  kNoRoute,
  kRelayFull,
  kNotRelayed,
  kBulk,
  kStrained,
};

struct OpenFrame {
  static constexpr uint8_t kType = 1;
  FlowId flow = 0;
  uint32_t serial = 0;  // tells apart the flows that have had this id
  uint16_t first = 0;
  FlowName name;
  Marks marks;
  Terms terms;

  static void fields(auto& io, auto& frame) {
    io.flow(frame.flow);
    io.varint(frame.serial);
    io.fixed(2, frame.first);
    io.name(frame.name);
    io.fixed(1, frame.marks.tos);
    io.fixed(1, frame.marks.ttl);
    Terms::fields(io, frame.terms);
  }
};

struct ReportFrame {
  static constexpr uint8_t kType = 2;
  FlowId flow = 0;
  uint32_t serial = 0;
  Verdict verdict{};
  uint16_t refused_from = 0;
  Terms terms;
  uint32_t lost_before_repair = 0;
  uint32_t lost_after_repair = 0;
  std::chrono::milliseconds delay{};  // that `delivery: auto` gives the flow

  static void fields(auto& io, auto& frame) {
    io.flow(frame.flow);
    io.varint(frame.serial);
    io.fixed(1, frame.verdict);
    io.fixed(2, frame.refused_from);
    Terms::fields(io, frame.terms);
    io.varint(frame.lost_before_repair);
    io.varint(frame.lost_after_repair);
    if (io.has_more(frame.delay > 0s)) io.varint(frame.delay);
  }
};

struct UnknownFlowFrame {
  static constexpr uint8_t kType = 3;
  FlowId flow = 0;

  static void fields(auto& io, auto& frame) { io.flow(frame.flow); }
};

// A frame that is nothing but its type.
template <uint8_t Type>
struct Signal {
  static constexpr uint8_t kType = Type;
  static void fields(auto& /*io*/, auto& /*frame*/) {}
};
using PingFrame = Signal<4>;
using GoodbyeFrame = Signal<5>;
// Asks for the ECN bits with which its datagram arrived.
using EcnTestFrame = Signal<6>;

struct EcnEchoFrame {
  static constexpr uint8_t kType = 7;
  uint8_t bits = 0;

  static void fields(auto& io, auto& frame) { io.fixed(1, frame.bits); }
};

// Races a probe through the tunnel.
struct TunnelProbeFrame {
  static constexpr uint8_t kType = 9;
  ProofId proof = 0;
  Token digest = 0;
  Marks marks;  // with which the probe left
  uint16_t mtu = 0;
  uint16_t races = 0;        // a running count of tallied probes
  LinkTag link = kUnlisted;  // by which the probe left

  static void fields(auto& io, auto& frame) {
    io.varint(frame.proof);
    io.fixed(kTokenSize, frame.digest);
    io.fixed(1, frame.marks.tos);
    io.fixed(1, frame.marks.ttl);
    io.fixed(2, frame.mtu);
    io.fixed(2, frame.races);
    if (io.has_more(frame.link != kUnlisted)) io.fixed(1, frame.link);
  }
};

// Says that both a probe and its tunnel probe have arrived.
struct AnswerFrame {
  static constexpr uint8_t kType = 10;
  Token token = 0;
  Verdict verdict{};
  std::chrono::duration<int16_t, std::milli> lag{};  // of the tunnel probe, behind the probe
  LinkTag link = kUnlisted;                          // by which the probe came
  uint8_t ttl = 0;  // with which it came, for a flow that is not yet in the tunnel

  static void fields(auto& io, auto& frame) {
    io.fixed(kTokenSize, frame.token);
    io.fixed(1, frame.verdict);
    io.fixed(2, frame.lag);
    if ((frame.token & kTallied) == 0) io.fixed(1, frame.ttl);
    if (io.has_more(frame.link != kUnlisted)) io.fixed(1, frame.link);
  }
};

// Asks whether a packet that has just gone directly arrives at the peer's host.
struct DigestFrame {
  static constexpr uint8_t kType = 22;

  ProofId proof = 0;
  Token digest = 0;
  // What to listen for, in the UDP header of the flow's next packets. 0 is nothing.
  uint16_t source_port = 0;
  uint16_t destination_port = 0;
  uint16_t length = 0;

  static void fields(auto& io, auto& frame) {
    io.varint(frame.proof);
    io.fixed(kTokenSize, frame.digest);
    for (auto* value : {&frame.source_port, &frame.destination_port, &frame.length})
      io.fixed(2, *value);
  }
};

// Says that it has.
struct SeenFrame {
  static constexpr uint8_t kType = 23;

  ProofId proof = 0;
  uint16_t destination_port = 0;  // with which it arrived

  static void fields(auto& io, auto& frame) {
    io.varint(frame.proof);
    io.fixed(2, frame.destination_port);
  }
};

// No probe can prove a flow whose link is out. So it is presumed to arrive as a proven one between
// the same addresses does, with ports that differ from that one's as they do at the sender.
struct PresumeFrame {
  static constexpr uint8_t kType = 24;

  ProofId proof = 0;
  ProofId sibling = 0;
  uint16_t source_step = 0;  // modulo 2^16
  uint16_t destination_step = 0;

  static void fields(auto& io, auto& frame) {
    io.varint(frame.proof);
    io.varint(frame.sibling);
    io.fixed(2, frame.source_step);
    io.fixed(2, frame.destination_step);
  }
};

// The receiver agrees.
struct PresumedFrame {
  static constexpr uint8_t kType = 25;

  ProofId proof = 0;

  static void fields(auto& io, auto& frame) { io.varint(frame.proof); }
};

// Asks the peer to send its calls directly for a while, and to repair none that it cannot.
struct StandDownFrame {
  static constexpr uint8_t kType = 26;
  enum class Reason : uint8_t { kStrain, kQueue };

  Reason reason{};
  std::chrono::milliseconds term{};

  static void fields(auto& io, auto& frame) {
    io.fixed(1, frame.reason);
    io.varint(frame.term);
  }
};

// Running counts of what has arrived, by which the sender compares the tunnel with the direct path.
struct TallyFrame {
  static constexpr uint8_t kType = 11;
  uint16_t races = 0;
  uint16_t probes = 0;
  uint16_t tunnel_probes = 0;
  uint32_t packets = 0;
  uint32_t arrived = 0;  // at the first attempt
  uint32_t delivered = 0;
  uint16_t pairs = 0;  // races of which both arrived

  static void fields(auto& io, auto& frame) {
    for (auto* count : {&frame.races, &frame.probes, &frame.tunnel_probes}) io.fixed(2, *count);
    for (auto* count : {&frame.packets, &frame.arrived, &frame.delivered}) io.fixed(4, *count);
    io.fixed(2, frame.pairs);
  }
};

// What a link may still carry this month. Each allows less than the one before.
enum class Allowance : uint8_t {
  kAll,
  kOwnVideo,  // Video only as the link would carry it without fectun: it is the default route.
  kVoice,
  kNothing,
};

// Names the sender's link on the path that carries it.
struct LinkFrame {
  static constexpr uint8_t kType = 12;
  LinkTag tag = kUnlisted;
  bool metered = false;
  std::string device{};
  Allowance allowance{};

  LinkIndex index() const { return index_of(tag); }
  bool operator==(const LinkFrame&) const = default;

  static void fields(auto& io, auto& frame) {
    io.fixed(1, frame.tag);
    io.fixed(1, frame.metered);
    io.device(frame.device);
    if (io.has_more(frame.allowance != Allowance::kAll)) io.fixed(1, frame.allowance);
  }
};

// Only one who receives at the address to which a challenge went can echo it. It has 24 bits, so
// that the smallest ack pays for it, and each datagram gets one guess.
template <uint8_t Type>
struct Challenge {
  static constexpr uint8_t kType = Type;
  uint32_t token = 0;

  static void fields(auto& io, auto& frame) { io.fixed(3, frame.token); }
};
using ChallengeFrame = Challenge<13>;
using ChallengeEchoFrame = Challenge<14>;
inline constexpr uint32_t kChallengeMask = (1U << 24) - 1;

template <typename Frame>
concept ControlFrame = requires { Frame::kType; };

template <ControlFrame Frame>
size_t max_size(const Frame& frame) {
  FieldSizer sizer{2};
  Frame::fields(sizer, frame);
  return sizer.size;
}

// Its type and length come first, so that it can be skipped or grow. The length must be under 128.
template <ControlFrame Frame>
void write(Writer& out, const Frame& frame) {
  out.u8(Frame::kType);
  uint8_t& length = out.reserve(1)[0];
  const size_t start = out.size();
  FieldWriter writer(out);
  Frame::fields(writer, frame);
  length = static_cast<uint8_t>(out.size() - start);
}

}  // namespace fectun::wire
