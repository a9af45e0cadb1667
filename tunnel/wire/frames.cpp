#include "tunnel/wire/frames.h"

namespace fectun::wire {
namespace {

// The first byte of a frame: its highest set bit gives the kind, and the bits below are fields.
constexpr uint8_t kData = 0x80;
constexpr uint8_t kDataIsCopy = 0x40;
constexpr uint8_t kDataResendable = 0x20;
constexpr uint8_t kParity = 0x40;
constexpr uint8_t kParityUniform = 0x20;
constexpr uint8_t kParityBounded = 0x10;
constexpr uint8_t kAck = 0x20;
constexpr uint8_t kAckHasMarks = 0x10;

constexpr uint8_t kLinkMetered = 0x10;
constexpr uint8_t kLinkNameSize = 0x0f;

// Below kAck, a frame gives its length, so that it can be skipped or grow.
enum Tagged : uint8_t {
  kPadding,
  kClaimedOpen,
  kReport,
  kUnknownFlow,
  kPing,
  kGoodbye,
  kEcnTest,
  kEcnEcho,
  kProvenOpen,
  kTunnelProbe,
  kAnswer,
  kTally,
  kLink,
  kChallenge,
  kChallengeEcho,
  kSideAck,
  kSpan,
};

// A run that began this far back is, to any codeword, one that has no beginning.
constexpr fec::Sequence kFarBack = 255;

// A byte gives a length in symbols, above the number of consecutive packets that have it.
constexpr int kSpanRunBits = 5;
constexpr size_t kLongestSpanRun = 1 << kSpanRunBits;
constexpr size_t kMaxSpanFields = 17;

template <typename Visit>
void for_each_run(const fec::SpanParity& parity, Visit visit) {
  for (size_t first = 0, count = 0; first < parity.packets; first += count) {
    const uint8_t length = parity.lengths[first];
    const size_t most = std::min(kLongestSpanRun, parity.packets - first);
    for (count = 1; count < most && parity.lengths[first + count] == length;) ++count;
    visit((length - 1U) << kSpanRunBits | (count - 1));
  }
}

FlowId read_flow(Reader& in) {
  const FlowId flow = in.varint();
  if (flow >= kMaxFlowIds) in.fail();
  return flow;
}

DataFrame read_data(Reader& in, uint8_t type) {
  const size_t size = (type & 7) << 8 | in.u8();
  DataFrame frame{read_flow(in),
                  in.u16(),
                  (type & kDataResendable) != 0,
                  std::nullopt,
                  static_cast<uint8_t>(type & (kHasMarks | kIsPiece)),
                  {}};
  if ((type & kDataIsCopy) != 0) frame.copy = in.u16();
  frame.body = in.take(size);
  if (size + kUnitPrefixSize > fec::kMaxPacketSize) in.fail();
  return frame;
}

void read_parity(Reader& in, uint8_t type, ParityFrame& frame) {
  frame.flow = read_flow(in);
  fec::Parity& parity = frame.parity;
  parity.position = in.u16();
  const int nibbles = in.u16();
  parity.run.code = {nibbles >> 12, nibbles >> 8 & 15, nibbles >> 4 & 15};
  parity.run.first = parity.position - kFarBack;
  if ((type & kParityBounded) != 0) {
    parity.run.first = parity.position - in.u8();
    if (const int ended = in.u8(); ended != 0) parity.run.last = parity.position - ended;
  }
  const int first = nibbles & 15;
  const int end = first + (type & 15);
  if (!parity.run.code.valid() || end > parity.run.code.burst) return in.fail();
  size_t size = 0;
  for (int column = first; column < end; ++column) {
    if (column == first || (type & kParityUniform) == 0) size = in.varint();
    parity.symbols[column] = in.take(size);
  }
}

void read_ack(Reader& in, uint8_t type, AckFrame& frame) {
  frame.largest = in.u16();
  frame.delay = in.varint() * kTick;
  if ((type & kAckHasMarks) != 0) frame.congestion_marks = in.u16();
  frame.holes = type & 15;
  for (size_t i = 0; i <= 2 * frame.holes; ++i) frame.runs[i] = in.varint();
  if (frame.runs[0] == 0) in.fail();
}

Terms read_terms(Reader& in) {
  return {static_cast<Scheme>(in.u8()), static_cast<Delivery>(in.u8()), Duration(in.u24())};
}

void write_terms(Writer& out, const Terms& terms) {
  out.u8(static_cast<uint8_t>(terms.scheme));
  out.u8(static_cast<uint8_t>(terms.delivery));
  out.u24(terms.budget.count());
}

ClaimedHeaders read_claim(Reader& in) {
  const size_t address_size = in.u8();
  const auto read_end = [&] {
    const Endpoint end{Address::from_bytes(in.take(address_size == 4 ? 4 : 16)), in.u16()};
    if (end.address.bytes().size() != address_size) in.fail();
    return end;
  };
  const FlowKey key{read_end(), read_end()};
  return {key, {read_end(), key.destination}};
}

void write_claim(Writer& out, const ClaimedHeaders& claim) {
  out.u8(claim.key.source.address.bytes().size());
  for (const Endpoint& end : {claim.key.source, claim.key.destination, claim.inside.source}) {
    out.bytes(end.address.bytes());
    out.u16(end.port);
  }
}

OpenFrame read_open(Reader& in, bool proven) {
  OpenFrame frame;
  frame.flow = read_flow(in);
  frame.serial = in.varint();
  frame.first = in.u16();
  if (proven) {
    frame.name = in.varint();
  } else {
    frame.name = read_claim(in);
  }
  frame.marks = {in.u8(), in.u8()};
  frame.terms = read_terms(in);
  return frame;
}

// A last field, which is left out for an unlisted link.
LinkTag read_link_tag(Reader& in) {
  return in.empty() ? kUnlisted : in.u8();
}

void write_link_tag(Writer& out, LinkTag link) {
  if (link != kUnlisted) out.u8(link);
}

LinkFrame read_link(Reader& in) {
  LinkFrame frame{in.u8()};
  const uint8_t flags = in.u8();
  const Bytes name = in.take(flags & kLinkNameSize);
  frame.metered = (flags & kLinkMetered) != 0;
  frame.device.assign(name.begin(), name.end());
  return frame;
}

SideAckFrame read_side_ack(Reader& in) {
  SideAckFrame frame{in.u8(), {}};
  read_ack(in, in.u8(), frame.ack);
  return frame;
}

SpanFrame read_span(Reader& in) {
  SpanFrame frame{read_flow(in), {}};
  fec::SpanParity& parity = frame.parity;
  parity.first = in.u16();
  parity.packets = in.u8() + 1U;
  parity.due = in.varint();
  parity.key = in.u16();
  const uint8_t nibbles = in.u8();
  parity.late = nibbles >> 4;
  parity.symbol_size = in.varint();
  for (size_t listed = 0; listed < parity.packets;) {
    const uint8_t run = in.u8();
    const size_t count = run % kLongestSpanRun + 1;
    if (count > parity.packets - listed) break;
    std::fill_n(&parity.lengths[listed], count, (run >> kSpanRunBits) + 1);
    listed += count;
  }
  parity.symbols = in.take(((nibbles & 15U) + 1) * parity.symbol_size);
  if (parity.lengths[parity.packets - 1] == 0 || parity.due > parity.packets ||
      parity.late > fec::SpanParity::kMaxPacketSymbols || parity.symbol_size == 0 ||
      parity.symbol_size > fec::SpanParity::kMaxSymbolSize) {
    in.fail();
  }
  return frame;
}

Frame read_tagged(Reader& in, uint8_t type) {
  switch (type) {
    case kClaimedOpen:
    case kProvenOpen:
      return read_open(in, type == kProvenOpen);
    case kReport:
      return ReportFrame{
          read_flow(in), in.varint(), static_cast<Verdict>(in.u8()),       in.u16(), read_terms(in),
          in.varint(),   in.varint(), in.empty() ? 0ms : 1ms * in.varint()};
    case kUnknownFlow:
      return UnknownFlowFrame{read_flow(in)};
    case kPing:
      return PingFrame{};
    case kGoodbye:
      return GoodbyeFrame{};
    case kEcnTest:
      return EcnTestFrame{};
    case kEcnEcho:
      return EcnEchoFrame{in.u8()};
    case kTunnelProbe:
      return TunnelProbeFrame{in.varint(), read_token(in), {in.u8(), in.u8()},
                              in.u16(),    in.u16(),       read_link_tag(in)};
    case kAnswer:
      return AnswerFrame{read_token(in), static_cast<Verdict>(in.u8()),
                         1ms * static_cast<int16_t>(in.u16()), read_link_tag(in)};
    case kTally:
      return TallyFrame{in.u16(), in.u16(), in.u16(), in.u32(), in.u32(), in.u32(), in.u16()};
    case kLink:
      return read_link(in);
    case kChallenge:
      return ChallengeFrame{in.u24()};
    case kChallengeEcho:
      return ChallengeEchoFrame{in.u24()};
    case kSideAck:
      return read_side_ack(in);
    case kSpan:
      return read_span(in);
    default:
      return SkippedFrame{};
  }
}

// For a body that is short enough for a length of one byte.
template <typename WriteBody>
void write_tagged(Writer& out, Tagged type, WriteBody write_body) {
  out.u8(type);
  uint8_t& length = out.reserve(1)[0];
  const size_t start = out.size();
  write_body();
  length = static_cast<uint8_t>(out.size() - start);
}

}  // namespace

fec::Parity ParityFrame::expanded(fec::Sequence reference) const {
  fec::Parity moved = parity;
  moved.position = expand(static_cast<uint16_t>(parity.position), reference);
  moved.run.first += moved.position - parity.position;
  if (moved.run.last != fec::kOpenEnd) moved.run.last += moved.position - parity.position;
  return moved;
}

Frame read_frame(Reader& in) {
  const uint8_t type = in.u8();
  if (type >= kData) return read_data(in, type);
  Frame frame;
  if (type >= kParity) {
    read_parity(in, type, frame.emplace<ParityFrame>());
  } else if (type >= kAck) {
    read_ack(in, type, frame.emplace<AckFrame>());
  } else if (type == kPadding) {
    in.take(in.rest().size());
  } else {
    Reader body(in.take(in.varint()));
    frame = read_tagged(body, type);
    if (!body.ok()) in.fail();
  }
  return frame;
}

void write(Writer& out, const DataFrame& frame) {
  out.u8(kData | (frame.copy ? kDataIsCopy : 0) | (frame.resendable ? kDataResendable : 0) |
         frame.unit_flags | frame.body.size() >> 8);
  out.u8(frame.body.size());
  out.varint(frame.flow);
  out.u16(frame.sequence);
  if (frame.copy) out.u16(*frame.copy);
  out.bytes(frame.body);
}

void write(Writer& out, FlowId flow, const fec::Parity& parity, int first, int end) {
  const fec::Run& run = parity.run;
  const auto symbols = std::span(parity.symbols).subspan(first, end - first);
  const bool uniform =
      std::ranges::all_of(symbols, [&](Bytes each) { return each.size() == symbols[0].size(); });
  const bool ended = run.last != fec::kOpenEnd;
  const bool bounded = ended || parity.position - run.first < run.code.length();
  out.u8(kParity | (uniform ? kParityUniform : 0) | (bounded ? kParityBounded : 0) |
         symbols.size());
  out.varint(flow);
  out.u16(parity.position);
  out.u16(run.code.delay << 12 | run.code.burst << 8 | run.code.random << 4 | first);
  if (bounded) {
    out.u8(std::min(parity.position - run.first, kFarBack));
    out.u8(ended ? parity.position - run.last : 0);
  }
  for (const Bytes& symbol : symbols) {
    if (!uniform || &symbol == symbols.data()) out.varint(static_cast<uint32_t>(symbol.size()));
    out.bytes(symbol);
  }
}

size_t head_size(const fec::SpanParity& parity) {
  size_t size = kMaxSpanFields;
  for_each_run(parity, [&](size_t) { ++size; });
  return size;
}

void write(Writer& out, const SpanFrame& frame) {
  const fec::SpanParity& parity = frame.parity;
  std::array<uint8_t, kMaxSpanFields + fec::SpanParity::kMaxPackets> head_bytes;
  Writer head(head_bytes);
  head.varint(frame.flow);
  head.u16(parity.first);
  head.u8(parity.packets - 1);
  head.varint(static_cast<uint32_t>(parity.due));
  head.u16(parity.key);
  head.u8(parity.late << 4 | (parity.count() - 1));
  head.varint(static_cast<uint32_t>(parity.symbol_size));
  for_each_run(parity, [&](size_t run) { head.u8(run); });
  out.u8(kSpan);
  out.varint(static_cast<uint32_t>(head.size() + parity.symbols.size()));
  out.bytes(head.written());
  out.bytes(parity.symbols);
}

void write(Writer& out, const AckFrame& frame) {
  out.u8(kAck | (frame.congestion_marks ? kAckHasMarks : 0) | frame.holes);
  out.u16(frame.largest);
  out.varint(static_cast<uint32_t>(frame.delay / kTick));
  if (frame.congestion_marks) out.u16(*frame.congestion_marks);
  for (size_t i = 0; i <= 2 * frame.holes; ++i) out.varint(frame.runs[i]);
}

void write(Writer& out, const OpenFrame& frame) {
  const ProofId* proof = std::get_if<ProofId>(&frame.name);
  write_tagged(out, proof != nullptr ? kProvenOpen : kClaimedOpen, [&] {
    out.varint(frame.flow);
    out.varint(frame.serial);
    out.u16(frame.first);
    if (proof != nullptr) {
      out.varint(*proof);
    } else {
      write_claim(out, std::get<ClaimedHeaders>(frame.name));
    }
    out.u8(frame.marks.tos);
    out.u8(frame.marks.ttl);
    write_terms(out, frame.terms);
  });
}

void write(Writer& out, const ReportFrame& frame) {
  write_tagged(out, kReport, [&] {
    out.varint(frame.flow);
    out.varint(frame.serial);
    out.u8(static_cast<uint8_t>(frame.verdict));
    out.u16(frame.refused_from);
    write_terms(out, frame.terms);
    out.varint(frame.lost_before_repair);
    out.varint(frame.lost_after_repair);
    if (frame.delay > 0s) out.varint(static_cast<uint32_t>(frame.delay / 1ms));
  });
}

void write(Writer& out, const UnknownFlowFrame& frame) {
  write_tagged(out, kUnknownFlow, [&] { out.varint(frame.flow); });
}

void write(Writer& out, PingFrame /*frame*/) {
  write_tagged(out, kPing, [] {});
}

void write(Writer& out, GoodbyeFrame /*frame*/) {
  write_tagged(out, kGoodbye, [] {});
}

void write(Writer& out, EcnTestFrame /*frame*/) {
  write_tagged(out, kEcnTest, [] {});
}

void write(Writer& out, EcnEchoFrame frame) {
  write_tagged(out, kEcnEcho, [&] { out.u8(frame.bits); });
}

void write(Writer& out, const TunnelProbeFrame& frame) {
  write_tagged(out, kTunnelProbe, [&] {
    out.varint(frame.proof);
    write_token(out, frame.digest);
    out.u8(frame.marks.tos);
    out.u8(frame.marks.ttl);
    out.u16(frame.mtu);
    out.u16(frame.races);
    write_link_tag(out, frame.link);
  });
}

void write(Writer& out, const AnswerFrame& frame) {
  write_tagged(out, kAnswer, [&] {
    write_token(out, frame.token);
    out.u8(static_cast<uint8_t>(frame.verdict));
    out.u16(frame.lag.count());
    write_link_tag(out, frame.link);
  });
}

void write(Writer& out, const TallyFrame& frame) {
  write_tagged(out, kTally, [&] {
    for (const uint16_t count : {frame.races, frame.probes, frame.tunnel_probes}) out.u16(count);
    for (const uint32_t count : {frame.packets, frame.arrived, frame.delivered}) out.u32(count);
    out.u16(frame.pairs);
  });
}

void write(Writer& out, const LinkFrame& frame) {
  write_tagged(out, kLink, [&] {
    out.u8(frame.tag);
    out.u8((frame.metered ? kLinkMetered : 0) | frame.device.size());
    std::ranges::copy(frame.device, out.reserve(frame.device.size()).begin());
  });
}

void write(Writer& out, ChallengeFrame frame) {
  write_tagged(out, kChallenge, [&] { out.u24(frame.token); });
}

void write(Writer& out, ChallengeEchoFrame frame) {
  write_tagged(out, kChallengeEcho, [&] { out.u24(frame.token); });
}

void write(Writer& out, const SideAckFrame& frame) {
  write_tagged(out, kSideAck, [&] {
    out.u8(frame.path);
    write(out, frame.ack);
  });
}

}  // namespace fectun::wire
