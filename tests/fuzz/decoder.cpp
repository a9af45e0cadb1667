// The decoder, on an honest stream under any losses and changes, and on parity that is nonsense.
#include <memory>

#include "fec/stream_decoder.h"
#include "fec/stream_encoder.h"
#include "tunnel/wire/frames.h"

namespace {

using namespace fectun;

void decode_honest(Reader in) {
  const auto scratch = std::make_unique<fec::StreamEncoder::Scratch>();
  fec::StreamEncoder encoder;
  fec::StreamDecoder decoder;
  std::vector<Bytes> sent;
  while (!in.empty()) {
    const uint8_t action = in.u8();
    const auto carry = [&](const fec::Parity& parity) {
      if ((action & 1) != 0) decoder.add_parity(parity);
    };
    if (action >= 240) encoder.set_code(fec::all_codes()[in.u16() % fec::all_codes().size()]);
    if ((action & 12) == 12) {
      encoder.flush(*scratch, [](const fec::Run&, fec::Sequence) { return true; }, carry);
    } else {
      sent.push_back(in.take(in.u8() % 40));
      encoder.push({}, sent.back(), *scratch, carry);
      if ((action & 2) != 0) decoder.add_packet(std::ssize(sent) - 1, {}, sent.back());
    }
    while (const auto* packet = decoder.recover()) {
      if (!std::ranges::equal(packet->bytes(), sent.at(packet->sequence))) std::abort();
    }
  }
}

void decode_nonsense(Reader in) {
  fec::StreamDecoder decoder;
  while (!in.empty()) {
    const wire::Frame frame = wire::read_frame(in);
    if (!in.ok()) return;
    if (const auto* parity = std::get_if<wire::ParityFrame>(&frame))
      decoder.add_parity(parity->expanded(0));
    if (const auto* span = std::get_if<wire::SpanFrame>(&frame)) decoder.add_parity(span->parity);
    if (const auto* packet = std::get_if<wire::DataFrame>(&frame))
      decoder.add_packet(packet->sequence, {}, packet->body);
    while (const auto* packet = decoder.recover()) wire::decode_unit(packet->bytes());
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  decode_honest(Reader({data, size}));
  decode_nonsense(Reader({data, size}));
  return 0;
}
