// Rebuilds every lost packet that the received packets and parity determine.
#pragma once

#include <vector>

#include "fec/parity.h"
#include "fec/solver.h"
#include "fec/span_decoder.h"

namespace fectun::fec {

// Parity is kept only while it sums a missing packet, so a clean stream costs no arithmetic.
class StreamDecoder {
 public:
  // Stores a packet that arrived. Null if it is older than the window.
  PacketWindow::Packet* add_packet(Sequence sequence, Bytes head, Bytes body);
  void add_parity(const Parity& parity);
  void add_parity(const SpanParity& parity);

  // A packet that can now be rebuilt, stored in the window; null when there is none left.
  PacketWindow::Packet* recover();

  PacketWindow& window() { return window_; }
  const PacketWindow& window() const { return window_; }
  size_t footprint() const;

 private:
  struct Equation {
    Code code;
    Sequence codeword;
    uint32_t rows;  // those that lie in the run
    int column;
    uint32_t offset;  // of the symbol in symbols_
    uint32_t size;
  };
  // How to rebuild one symbol from the equations of its codeword.
  struct Recipe {
    std::array<const Equation*, kMaxDelay> by_column{};
    uint32_t known_rows = 0;
    Weights weights{};
  };

  Sequence oldest() const { return newest_ + 1 - static_cast<Sequence>(window_.capacity()); }
  uint32_t missing_rows(Sequence codeword, uint32_t rows) const;
  void mark_neighbours(Sequence sequence);
  void mark_candidates(Sequence codeword, uint32_t rows);
  void drop_useless_equations();
  bool plan(Code code, Sequence sequence, int row, Recipe& recipe) const;
  void cook(Code code, Sequence codeword, const Recipe& recipe, uint8_t* out, size_t size) const;
  PacketWindow::Packet* rebuild(Sequence sequence);

  PacketWindow window_;
  SpanDecoder spans_;
  std::vector<Equation> equations_;
  std::vector<uint8_t> symbols_;
  // All packets from the first up to the second have arrived.
  Sequence unbroken_from_ = 0;
  Sequence unbroken_end_ = 0;
  Sequence newest_ = -1;
  // The span of packets about which something was learnt since recover() last looked.
  Sequence first_candidate_ = kOpenEnd;
  Sequence last_candidate_ = -1;
};

}  // namespace fectun::fec
