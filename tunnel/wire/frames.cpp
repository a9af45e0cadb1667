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

// Below kAck, a frame gives its length. These are the types that no control frame may have.
constexpr uint8_t kPadding = 0;
constexpr uint8_t kSideAck = 15;
constexpr uint8_t kSpan = 16;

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
  FlowId flow = 0;
  FieldReader(in).flow(flow);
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

// Tries each of the frames from that one on.
template <size_t Index, uint8_t... UsedTypes>
void read_control(Reader& in, uint8_t type, Frame& frame) {
  if constexpr (Index == std::variant_size_v<Frame>) {
    return;
  } else if constexpr (ControlFrame<std::variant_alternative_t<Index, Frame>>) {
    using Each = std::variant_alternative_t<Index, Frame>;
    static_assert(Each::kType < kAck && ((Each::kType != UsedTypes) && ...), "type is not free");
    FieldReader reader(in);
    if (type == Each::kType) return Each::fields(reader, frame.emplace<Index>());
    read_control<Index + 1, Each::kType, UsedTypes...>(in, type, frame);
  } else {
    read_control<Index + 1, UsedTypes...>(in, type, frame);
  }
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
    if (type == kSideAck) frame = read_side_ack(body);
    if (type == kSpan) frame = read_span(body);
    read_control<0, kPadding, kSideAck, kSpan>(body, type, frame);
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

void write(Writer& out, const SideAckFrame& frame) {
  out.u8(kSideAck);
  uint8_t& length = out.reserve(1)[0];
  const size_t start = out.size();
  out.u8(frame.path);
  write(out, frame.ack);
  length = static_cast<uint8_t>(out.size() - start);
}

}  // namespace fectun::wire
