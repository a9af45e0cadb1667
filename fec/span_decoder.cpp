#include "fec/span_decoder.h"

#include <cstring>

#include "fec/gf256.h"

namespace fectun::fec {

void SpanDecoder::add_parity(const SpanParity& parity, const PacketWindow& window) {
  if (std::exchange(symbol_size_, parity.symbol_size) != parity.symbol_size) {
    missing_.clear();
    pivots_.clear();
    columns_ = 0;
  }
  while (!missing_.empty() && missing_.front().sequence < parity.first) forget(0);
  if (!list_missing(parity, window)) return;
  for (size_t index = 0; index < parity.count() && pivots_.size() < columns_; ++index) {
    uint8_t* sum = blank_row();
    std::memcpy(sum, &parity.symbols[index * symbol_size_], symbol_size_);
    for (Sequence sequence = parity.first; sequence < parity.end(); ++sequence) {
      if (const auto* packet = window.find(sequence)) add_packet_to(sum, parity, index, *packet);
    }
    for (const Missing& packet : missing_) {
      if (packet.sequence >= parity.end()) break;
      uint64_t all = span_factors(static_cast<uint16_t>(parity.key + index), packet.sequence);
      for (size_t symbol = 0; symbol < packet.length; ++symbol, all >>= 8) {
        if (parity.sums(packet.sequence, static_cast<int>(symbol)))
          sum[symbol_size_ + packet.column + symbol] = static_cast<uint8_t>(all);
      }
    }
    eliminate();
  }
}

// Returns whether the parity sums something missing, and all of that has columns.
bool SpanDecoder::list_missing(const SpanParity& parity, const PacketWindow& window) {
  size_t known = 0;
  for (Sequence sequence = parity.first; sequence < parity.end(); ++sequence) {
    const size_t length = parity.lengths[sequence - parity.first];
    if (const auto* packet = window.find(sequence)) {
      if (SpanParity::length_of(packet->size, symbol_size_) != static_cast<int>(length))
        return false;
      continue;
    }
    while (known < missing_.size() && missing_[known].sequence < sequence) ++known;
    if (known == missing_.size()) {
      if (columns_ + length > kMaxColumns) return false;
      missing_.push_back({sequence, columns_, length});
      columns_ += length;
    }
    if (missing_[known].sequence != sequence || missing_[known].length != length) return false;
  }
  return !missing_.empty() && missing_.front().sequence < parity.end();
}

void SpanDecoder::add_packet(const PacketWindow::Packet& packet) {
  const auto found = std::ranges::lower_bound(missing_, packet.sequence, {}, &Missing::sequence);
  if (found == missing_.end() || found->sequence != packet.sequence) return;
  const size_t size = packet.size + kLengthPrefix;
  for (size_t symbol = 0; symbol < found->length; ++symbol) {
    uint8_t* sum = blank_row();
    const size_t at = std::min(symbol * symbol_size_, size);
    std::memcpy(sum, packet.coded() + at, std::min(symbol_size_, size - at));
    sum[symbol_size_ + found->column + symbol] = 1;
    eliminate();
  }
  forget(found - missing_.begin());
}

uint8_t* SpanDecoder::blank_row() {
  const size_t index = pivots_.size();
  if (cells_.size() < (index + 1) * stride()) cells_.resize((index + 1) * stride());
  return static_cast<uint8_t*>(std::memset(row(index), 0, stride()));
}

// Takes in the blank row that has been filled, unless it says nothing new.
void SpanDecoder::eliminate() {
  const size_t fresh = pivots_.size();
  const size_t width = symbol_size_ + columns_;
  for (size_t index = 0; index < fresh; ++index) {
    if (const uint8_t factor = factors(fresh)[pivots_[index]]; factor != 0)
      multiply_add(row(fresh), row(index), factor, width);
  }
  const std::span left(factors(fresh), columns_);
  const size_t pivot = std::ranges::find_if(left, std::identity{}) - left.begin();
  if (pivot == columns_) return;

  std::array<uint8_t, SpanParity::kMaxSymbolSize + kMaxColumns> scaled{};
  multiply_add(scaled.data(), row(fresh), inverse(left[pivot]), width);
  std::memcpy(row(fresh), scaled.data(), width);
  for (size_t index = 0; index < fresh; ++index) {
    if (const uint8_t factor = factors(index)[pivot]; factor != 0)
      multiply_add(row(index), row(fresh), factor, width);
  }
  pivots_.push_back(pivot);
  has_news_ = true;
}

bool SpanDecoder::is_solved(const Missing& packet) {
  size_t solved = 0;
  for (size_t index = 0; index < pivots_.size(); ++index) {
    const size_t pivot = pivots_[index];
    if (pivot - packet.column >= packet.length) continue;
    if (std::any_of(factors(index) + pivot + 1, factors(index) + columns_, std::identity{}))
      return false;
    ++solved;
  }
  return solved == packet.length;
}

PacketWindow::Packet* SpanDecoder::recover(PacketWindow& window, Sequence newest) {
  while (has_news_) {
    const auto found =
        std::ranges::find_if(missing_, [&](const Missing& each) { return is_solved(each); });
    if (found == missing_.end()) break;
    const Missing packet = *found;
    std::array<uint8_t, SpanParity::kMaxPacketSymbols * SpanParity::kMaxSymbolSize> coded{};
    for (size_t index = 0; index < pivots_.size(); ++index) {
      if (const size_t symbol = pivots_[index] - packet.column; symbol < packet.length)
        std::memcpy(&coded[symbol * symbol_size_], row(index), symbol_size_);
    }
    forget(found - missing_.begin());
    const size_t size = coded[0] << 8 | coded[1];
    const bool fits = size <= kMaxPacketSize &&
                      SpanParity::length_of(size, symbol_size_) == static_cast<int>(packet.length);
    if (fits && newest - packet.sequence < static_cast<Sequence>(window.capacity()))
      return &window.store(packet.sequence, {}, {&coded[kLengthPrefix], size});
  }
  has_news_ = false;
  return nullptr;
}

// For the oldest packet, or one that is solved: no other rows hold those.
void SpanDecoder::forget(size_t index) {
  const Missing gone = missing_[index];
  missing_.erase(missing_.begin() + static_cast<std::ptrdiff_t>(index));
  for (Missing& later : std::span(missing_).subspan(index)) later.column -= gone.length;
  columns_ -= gone.length;
  for (size_t each = pivots_.size(); each-- > 0;) {
    if (pivots_[each] - gone.column < gone.length) {
      std::memmove(row(each), row(pivots_.size() - 1), stride());
      pivots_[each] = pivots_.back();
      pivots_.pop_back();
      continue;
    }
    uint8_t* at = factors(each) + gone.column;
    std::memmove(at, at + gone.length, columns_ - gone.column);
    std::memset(factors(each) + columns_, 0, gone.length);
    if (pivots_[each] > gone.column) pivots_[each] -= gone.length;
  }
}

}  // namespace fectun::fec
