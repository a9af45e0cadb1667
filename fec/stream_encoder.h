// Turns a stream of packets into parity, across changes of code and pauses.
#pragma once

#include <array>
#include <cstring>

#include "fec/gf256.h"
#include "fec/parity.h"

namespace fectun::fec {

// A position's parity sums earlier packets only. It can thus ride on the packet with that number,
// or go ahead alone when that packet is late. A run that has ended owes T more positions.
class StreamEncoder {
 public:
  // Room for one position's symbols. A Parity is valid until its scratch is used again.
  using Scratch = std::array<uint8_t, kMaxDelay * kMaxSymbolSize>;

  // Packets from the next one on use `code`.
  void set_code(Code code) { wanted_ = code; }
  Code code() const { return wanted_; }

  // Appends a packet, and calls emit(const Parity&) for the parity that rides on it.
  template <typename Emit>
  PacketWindow::Packet& push(Bytes head, Bytes body, Scratch& scratch, Emit&& emit) {
    if (is_open() && runs_.back().run.code != wanted_) runs_.back().run.last = next_ - 1;
    for (Active& active : runs_) {
      const bool went_ahead = active.run.last == kOpenEnd && active.position > next_;
      if (!went_ahead) emit(advance(active, scratch));
    }
    retire_finished();
    if (!is_open() && wanted_.protects()) runs_.push_back({{wanted_, next_}, next_ + 1});
    return window_.store(next_++, head, body);
  }

  // Calls emit for the next position of each run whose owed() is due, with no packet to ride on.
  template <typename IsDue, typename Emit>
  void flush(Scratch& scratch, IsDue&& is_due, Emit&& emit) {
    for (Active& active : runs_) {
      if (!is_due(active.run, active.position)) continue;
      if (active.run.last == kOpenEnd && active.position > next_) active.run.last = next_ - 1;
      emit(advance(active, scratch));
    }
    retire_finished();
  }

  // Calls visit(run, position) with the next position that each run owes.
  template <typename Visit>
  void owed(Visit&& visit) const {
    for (const Active& active : runs_) visit(active.run, active.position);
  }

  bool owes_parity() const { return !runs_.empty(); }
  Sequence next_sequence() const { return next_; }
  PacketWindow& window() { return window_; }
  const PacketWindow& window() const { return window_; }

 private:
  struct Active {
    Run run;
    Sequence position = 0;  // the next to send
  };

  bool is_open() const { return !runs_.empty() && runs_.back().run.last == kOpenEnd; }
  Parity advance(Active& active, Scratch& scratch) const {
    Parity parity{active.run, active.position++};
    const Code code = active.run.code;
    const ParityMatrix& matrix = parity_matrix(code);
    const int rows = code.data_symbols();
    uint8_t* out = scratch.data();
    for (int column = 0; column < code.burst; ++column) {
      size_t size = 0;
      for (int row = 0; row < rows; ++row) {
        const Sequence sequence = parity.codeword(column) + row;
        if (matrix[row][column] == 0 || !active.run.holds(sequence)) continue;
        const PacketWindow::Packet& packet = *window_.find(sequence);
        const size_t symbol = symbol_size(packet.size, rows);
        if (symbol > size) {
          std::memset(out + size, 0, symbol - size);
          size = symbol;
        }
        multiply_add(out, packet.coded() + row * symbol, matrix[row][column], symbol);
      }
      parity.symbols[column] = {out, size};
      out += size;
    }
    return parity;
  }

  void retire_finished() {
    std::erase_if(runs_, [](const Active& active) {
      return active.position - active.run.code.delay > active.run.last;
    });
  }

  PacketWindow window_;
  std::vector<Active> runs_;
  Code wanted_;
  Sequence next_ = 0;
};

}  // namespace fectun::fec
