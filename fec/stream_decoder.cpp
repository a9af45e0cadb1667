#include "fec/stream_decoder.h"

#include <bit>
#include <cstring>

#include "fec/gf256.h"

namespace fectun::fec {
namespace {

// More than an honest sender can make useful at once.
constexpr size_t kMaxEquations = 512;

uint32_t rows_in_run(const Run& run, Sequence codeword) {
  const Sequence rows = run.code.data_symbols();
  const auto begin = std::clamp<Sequence>(run.first - codeword, 0, rows);
  const auto end =
      run.last >= codeword + rows ? rows : std::max<Sequence>(run.last - codeword + 1, 0);
  return low_bits(static_cast<int>(end)) & ~low_bits(static_cast<int>(begin));
}

}  // namespace

PacketWindow::Packet* StreamDecoder::add_packet(Sequence sequence, Bytes head, Bytes body) {
  if (sequence < oldest()) return nullptr;
  newest_ = std::max(newest_, sequence);
  if (sequence > unbroken_end_) unbroken_from_ = sequence;
  unbroken_end_ = std::max(unbroken_end_, sequence + 1);
  mark_neighbours(sequence);
  PacketWindow::Packet& packet = window_.store(sequence, head, body);
  spans_.add_packet(packet);
  return &packet;
}

void StreamDecoder::add_parity(const SpanParity& parity) {
  newest_ = std::max(newest_, parity.end() - 1);
  if (parity.first >= std::max<Sequence>(oldest(), 0)) spans_.add_parity(parity, window_);
}

void StreamDecoder::add_parity(const Parity& parity) {
  newest_ = std::max(newest_, parity.newest_covered());
  if (!equations_.empty()) drop_useless_equations();
  // Usually nothing is missing, which is known without a look at the packets.
  if (parity.codeword(parity.run.code.burst - 1) >= unbroken_from_ &&
      parity.newest_covered() < unbroken_end_)
    return;
  for (int column = 0; column < parity.run.code.burst; ++column) {
    const Bytes symbol = parity.symbols[column];
    const Sequence codeword = parity.codeword(column);
    const uint32_t rows = rows_in_run(parity.run, codeword);
    if (symbol.empty() || equations_.size() == kMaxEquations) continue;
    const uint32_t missing = missing_rows(codeword, rows);
    if (missing == 0) continue;
    equations_.push_back({parity.run.code, codeword, rows, column,
                          static_cast<uint32_t>(symbols_.size()),
                          static_cast<uint32_t>(symbol.size())});
    symbols_.insert(symbols_.end(), symbol.begin(), symbol.end());
    mark_candidates(codeword, missing);
  }
}

PacketWindow::Packet* StreamDecoder::recover() {
  first_candidate_ = std::max({first_candidate_, oldest(), Sequence{0}});
  while (first_candidate_ <= std::min(last_candidate_, newest_)) {
    const Sequence sequence = first_candidate_++;
    if (window_.find(sequence) != nullptr) continue;
    if (PacketWindow::Packet* packet = rebuild(sequence)) {
      spans_.add_packet(*packet);
      return packet;
    }
  }
  first_candidate_ = kOpenEnd;
  last_candidate_ = -1;
  PacketWindow::Packet* packet = spans_.recover(window_, newest_);
  if (packet != nullptr) mark_neighbours(packet->sequence);
  return packet;
}

size_t StreamDecoder::footprint() const {
  return window_.footprint() + spans_.footprint() + equations_.capacity() * sizeof(Equation) +
         symbols_.capacity();
}

uint32_t StreamDecoder::missing_rows(Sequence codeword, uint32_t rows) const {
  uint32_t missing = 0;
  for (; rows != 0; rows &= rows - 1) {
    if (window_.find(codeword + std::countr_zero(rows)) == nullptr) missing |= rows & -rows;
  }
  return missing;
}

void StreamDecoder::mark_neighbours(Sequence sequence) {
  for (const Equation& equation : equations_) {
    const Sequence row = sequence - equation.codeword;
    if (row >= 0 && row < kMaxDelay) mark_candidates(equation.codeword, equation.rows);
  }
}

void StreamDecoder::mark_candidates(Sequence codeword, uint32_t rows) {
  first_candidate_ = std::min(first_candidate_, codeword + std::countr_zero(rows));
  last_candidate_ = std::max(last_candidate_, codeword + 31 - std::countl_zero(rows));
}

void StreamDecoder::drop_useless_equations() {
  size_t kept = 0;
  uint32_t end = 0;
  for (Equation equation : equations_) {
    const bool expired = equation.codeword + equation.code.length() + kMaxDelay < newest_;
    if (expired || missing_rows(equation.codeword, equation.rows) == 0) continue;
    if (equation.offset != end) {
      std::memmove(&symbols_[end], &symbols_[equation.offset], equation.size);
    }
    equation.offset = end;
    end += equation.size;
    equations_[kept++] = equation;
  }
  equations_.resize(kept);
  symbols_.resize(end);
}

bool StreamDecoder::plan(Code code, Sequence sequence, int row, Recipe& recipe) const {
  const Sequence codeword = sequence - row;
  uint32_t columns = 0;
  uint32_t rows = 0;
  for (const Equation& equation : equations_) {
    if (equation.codeword != codeword || equation.code != code) continue;
    if ((equation.rows >> row & 1) == 0) continue;  // a neighbouring run of the same code
    recipe.by_column[equation.column] = &equation;
    columns |= 1U << equation.column;
    rows = equation.rows;
  }
  if (columns == 0) return false;
  const uint32_t unknown = missing_rows(codeword, rows);
  const std::optional<Weights> weights = isolate(parity_matrix(code), unknown, columns, row);
  if (!weights) return false;
  recipe.known_rows = rows & ~unknown;
  recipe.weights = *weights;
  return true;
}

void StreamDecoder::cook(Code code, Sequence codeword, const Recipe& recipe, uint8_t* out,
                         size_t size) const {
  const ParityMatrix& matrix = parity_matrix(code);
  std::memset(out, 0, size);
  for (int column = 0; column < code.burst; ++column) {
    if (recipe.weights[column] == 0) continue;
    const Equation& equation = *recipe.by_column[column];
    multiply_add(out, &symbols_[equation.offset], recipe.weights[column],
                 std::min<size_t>(size, equation.size));
  }
  for (uint32_t rest = recipe.known_rows; rest != 0; rest &= rest - 1) {
    const int row = std::countr_zero(rest);
    uint8_t factor = 0;
    for (int column = 0; column < code.burst; ++column) {
      factor ^= multiply(recipe.weights[column], matrix[row][column]);
    }
    const PacketWindow::Packet& packet = *window_.find(codeword + row);
    const size_t symbol = symbol_size(packet.size, code.data_symbols());
    multiply_add(out, packet.coded() + row * symbol, factor, std::min(size, symbol));
  }
}

PacketWindow::Packet* StreamDecoder::rebuild(Sequence sequence) {
  const auto first = std::ranges::find_if(equations_, [&](const Equation& equation) {
    return equation.codeword == sequence && (equation.rows & 1) != 0;
  });
  if (first == equations_.end()) return nullptr;
  const Code code = first->code;
  const int rows = code.data_symbols();
  std::array<Recipe, kMaxDelay> recipes;
  for (int row = 0; row < rows; ++row) {
    if (!plan(code, sequence, row, recipes[row])) return nullptr;
  }

  std::array<uint8_t, kMaxSymbolSize + kMaxDelay> coded;
  cook(code, sequence, recipes[0], coded.data(), kLengthPrefix);
  const size_t size = coded[0] << 8 | coded[1];
  if (size > kMaxPacketSize) return nullptr;
  const size_t symbol = symbol_size(size, rows);
  for (int row = 0; row < rows; ++row) {
    cook(code, sequence - row, recipes[row], &coded[row * symbol], symbol);
  }
  return &window_.store(sequence, {}, {&coded[kLengthPrefix], size});
}

}  // namespace fectun::fec
