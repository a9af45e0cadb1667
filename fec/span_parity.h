// The parity of the span code, which protects a stretch of time whatever its packets' number and
// sizes.
#pragma once

#include <array>

#include "fec/packet_window.h"

namespace fectun::fec {

// Packets are cut into symbols of one size, so a small one needs little parity. A parity symbol is
// a random sum of the symbols in its span. A packet's *late* symbols are summed only once it is
// due, so that after a burst the others can be solved first (Rudow et al., "Tambur", NSDI 2023).
struct SpanParity {
  static constexpr int kMaxPacketSymbols = 8;
  static constexpr size_t kMaxSymbolSize = (kMaxPacketSize + kLengthPrefix + 7) / kMaxPacketSymbols;
  static constexpr size_t kMaxPackets = 256;

  Sequence first = 0;
  size_t packets = 0;
  size_t due = 0;    // so many of the first packets are summed whole
  int late = 0;      // of every 8 symbols
  uint16_t key = 0;  // of the first parity symbol; the others count on
  size_t symbol_size = 0;
  std::array<uint8_t, kMaxPackets> lengths{};  // in symbols
  Bytes symbols;

  size_t count() const { return symbols.size() / symbol_size; }
  Sequence end() const { return first + static_cast<Sequence>(packets); }
  bool sums(Sequence sequence, int symbol) const {
    return sequence < first + static_cast<Sequence>(due) || !is_late(sequence, symbol, late);
  }

  static int length_of(size_t packet_size, size_t symbol_size) {
    return static_cast<int>((packet_size + kLengthPrefix + symbol_size - 1) / symbol_size);
  }
  // Odd steps spread the late ones evenly over short packets too.
  static bool is_late(Sequence sequence, int symbol, int late) {
    return ((static_cast<uint64_t>(sequence) + static_cast<uint64_t>(symbol)) * 3 & 7) <
           static_cast<uint64_t>(late);
  }
};

// Byte i, from the lowest, is the factor of a packet's symbol i in the parity symbol with this key.
// None is zero.
inline uint64_t span_factors(uint16_t key, Sequence sequence) {
  // SplitMix64's finalizer.
  uint64_t bits = (uint64_t{key} << 16 | static_cast<uint16_t>(sequence)) + 0x9e3779b97f4a7c15;
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
  bits ^= bits >> 31;
  constexpr uint64_t kLowSeven = 0x7f7f7f7f7f7f7f7f;
  const uint64_t zero_bytes = ~(((bits & kLowSeven) + kLowSeven) | bits | kLowSeven);
  return bits | zero_bytes >> 7;
}

// Adds to `sum` what `packet` gives to symbol `index` of `parity`.
void add_packet_to(uint8_t* sum, const SpanParity& parity, size_t index,
                   const PacketWindow::Packet& packet);

// Fills in `lengths`, and `count` symbols in `out`. `window` must hold the whole span.
void encode(SpanParity& parity, const PacketWindow& window, size_t count, uint8_t* out);

}  // namespace fectun::fec
