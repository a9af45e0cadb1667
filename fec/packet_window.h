// The latest packets of a stream, laid out for coding.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <utility>
#include <vector>

#include "fec/code.h"

namespace fectun::fec {

using Bytes = std::span<const uint8_t>;
using Sequence = int64_t;

inline constexpr size_t kMaxPacketSize = 2047;
inline constexpr size_t kLengthPrefix = 2;

// A packet is coded as its length and its bytes, padded with zeros to k equal symbols. Symbols
// have at least two bytes, so that the first one gives the length and with it the symbol size.
constexpr size_t symbol_size(size_t packet_size, int data_symbols) {
  const auto count = static_cast<uint32_t>(data_symbols);
  return std::max<size_t>(kLengthPrefix,
                          (static_cast<uint32_t>(packet_size + kLengthPrefix) + count - 1) / count);
}

// A ring of equal cells. It allocates only to hold more packets, or a larger one than before.
class PacketWindow {
 public:
  // The most that the engine lets one grow to.
  static constexpr size_t kMaxCapacity = 1024;

  // The head of a cell; the coded form follows it in memory.
  struct Packet {
    Sequence sequence = -1;
    uint32_t size = 0;
    uint32_t mark = 0;  // the owner's

    const uint8_t* coded() const { return reinterpret_cast<const uint8_t*>(this + 1); }
    Bytes bytes() const { return {coded() + kLengthPrefix, size}; }
  };

  // Enough for the longest codeword.
  static constexpr size_t kMinCapacity = 32;

  // Stores `head` followed by `body`, in place of the packet that is capacity() older.
  Packet& store(Sequence sequence, Bytes head, Bytes body) {
    const size_t size = head.size() + body.size();
    const size_t stride = 2 + (kLengthPrefix + size + kPadding - 1) / sizeof(Packet);
    // Growing by at least a quarter bounds how often a flow of rising sizes allocates.
    if (stride > stride_) rebuild(capacity_, std::max(stride, stride_ + stride_ / 4));

    Packet& packet = cells_[index(sequence)];
    packet = {sequence, static_cast<uint32_t>(size), 0};
    auto* out = reinterpret_cast<uint8_t*>(&packet + 1);
    *out++ = static_cast<uint8_t>(size >> 8);
    *out++ = static_cast<uint8_t>(size);
    out = std::copy(head.begin(), head.end(), out);
    out = std::copy(body.begin(), body.end(), out);
    std::memset(out, 0, kPadding);
    return packet;
  }

  Packet* find(Sequence sequence) {
    return const_cast<Packet*>(std::as_const(*this).find(sequence));
  }
  const Packet* find(Sequence sequence) const {
    if (cells_.empty() || sequence < 0) return nullptr;
    const Packet& packet = cells_[index(sequence)];
    return packet.sequence == sequence ? &packet : nullptr;
  }

  // The memory of these packets' cells, in two parts if it wraps. They must fit the capacity.
  std::array<Bytes, 2> cells(Sequence first, Sequence last) const {
    if (cells_.empty()) return {};
    const auto part = [&](size_t begin, size_t end) {
      return Bytes(reinterpret_cast<const uint8_t*>(cells_.data() + begin),
                   (end - begin) * sizeof(Packet));
    };
    if (index(first) <= index(last)) return {part(index(first), index(last) + stride_), Bytes{}};
    return {part(index(first), cells_.size()), part(0, index(last) + stride_)};
  }

  size_t capacity() const { return capacity_; }
  void double_capacity() { rebuild(capacity_ * 2, stride_); }
  size_t footprint() const { return cells_.capacity() * sizeof(Packet); }

 private:
  // The most by which k symbols can overrun a packet.
  static constexpr size_t kPadding = kLengthPrefix * kMaxDelay;

  size_t index(Sequence sequence) const {
    return (static_cast<size_t>(sequence) & (capacity_ - 1)) * stride_;
  }
  void rebuild(size_t capacity, size_t stride) {
    std::vector<Packet> old(capacity * stride);
    old.swap(cells_);
    const size_t old_stride = stride_;
    capacity_ = capacity;
    stride_ = stride;
    for (size_t at = 0; at < old.size(); at += old_stride) {
      if (old[at].sequence >= 0)
        std::copy_n(&old[at], old_stride, &cells_[index(old[at].sequence)]);
    }
  }

  std::vector<Packet> cells_;
  size_t capacity_ = kMinCapacity;
  size_t stride_ = 0;  // a cell's size, in units of sizeof(Packet)
};

}  // namespace fectun::fec
