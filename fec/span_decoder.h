// Rebuilds every lost packet that the span code's parity determines.
#pragma once

#include <vector>

#include "fec/span_parity.h"

namespace fectun::fec {

// Gauss-Jordan elimination, an equation at a time. Columns are the missing symbols, oldest first,
// so a row holds nothing older than its pivot, and the oldest can be forgotten at no loss to the
// rest. While nothing is missing, it does no arithmetic.
class SpanDecoder {
 public:
  void add_parity(const SpanParity& parity, const PacketWindow& window);
  // For each packet that enters `window` by another way than recover().
  void add_packet(const PacketWindow::Packet& packet);
  // The oldest packet that can now be rebuilt, stored in `window`; null when there is none left.
  // `newest` is the latest packet that the window is to make room for.
  PacketWindow::Packet* recover(PacketWindow& window, Sequence newest);

  size_t footprint() const {
    return cells_.capacity() + missing_.capacity() * sizeof(Missing) +
           pivots_.capacity() * sizeof(size_t);
  }

 private:
  // Parity that sums more missing symbols than this is ignored, which bounds the work of a
  // datagram.
  static constexpr size_t kMaxColumns = 512;

  struct Missing {
    Sequence sequence;
    size_t column;  // of its first symbol
    size_t length;
  };

  // A row is a symbol, followed by a factor for each column.
  size_t stride() const { return symbol_size_ + kMaxColumns; }
  uint8_t* row(size_t index) { return &cells_[index * stride()]; }
  uint8_t* factors(size_t index) { return row(index) + symbol_size_; }

  bool list_missing(const SpanParity& parity, const PacketWindow& window);
  uint8_t* blank_row();
  void eliminate();
  bool is_solved(const Missing& packet);
  void forget(size_t index);

  size_t symbol_size_ = 0;
  size_t columns_ = 0;
  bool has_news_ = false;
  std::vector<Missing> missing_;
  std::vector<size_t> pivots_;  // by row
  std::vector<uint8_t> cells_;
};

}  // namespace fectun::fec
