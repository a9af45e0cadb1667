#include "fec/stream_encoder.h"

#include <cstring>

#include "fec/gf256.h"

namespace fectun::fec {

Parity StreamEncoder::advance(Active& active, Scratch& scratch) const {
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

void StreamEncoder::retire_finished() {
  std::erase_if(runs_, [](const Active& active) {
    return active.position - active.run.code.delay > active.run.last;
  });
}

}  // namespace fectun::fec
