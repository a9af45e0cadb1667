#include "fec/span_parity.h"

#include <cstring>

#include "fec/gf256.h"

namespace fectun::fec {

void add_packet_to(uint8_t* sum, const SpanParity& parity, size_t index,
                   const PacketWindow::Packet& packet) {
  uint64_t factors = span_factors(static_cast<uint16_t>(parity.key + index), packet.sequence);
  const size_t size = packet.size + kLengthPrefix;
  int symbol = 0;
  for (size_t at = 0; at < size; at += parity.symbol_size, factors >>= 8) {
    if (!parity.sums(packet.sequence, symbol++)) continue;
    multiply_add(sum, packet.coded() + at, static_cast<uint8_t>(factors),
                 std::min(parity.symbol_size, size - at));
  }
}

void encode(SpanParity& parity, const PacketWindow& window, size_t count, uint8_t* out) {
  parity.symbols = {out, count * parity.symbol_size};
  std::memset(out, 0, parity.symbols.size());
  for (Sequence sequence = parity.first; sequence < parity.end(); ++sequence) {
    const PacketWindow::Packet& packet = *window.find(sequence);
    parity.lengths[sequence - parity.first] =
        static_cast<uint8_t>(SpanParity::length_of(packet.size, parity.symbol_size));
    for (size_t index = 0; index < count; ++index)
      add_packet_to(out + index * parity.symbol_size, parity, index, packet);
  }
}

}  // namespace fectun::fec
