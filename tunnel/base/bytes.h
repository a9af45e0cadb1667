// Big-endian reading and writing of buffers that the caller owns.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <span>
#include <utility>

namespace fectun {

using Bytes = std::span<const uint8_t>;
using MutableBytes = std::span<uint8_t>;

// Reading past the end gives zeros and clears ok(), so a parser checks once, when it is done.
class Reader {
 public:
  explicit Reader(Bytes bytes) : rest_(bytes) {}

  Bytes take(size_t size) {
    if (size > rest_.size()) {
      fail();
      return {};
    }
    const Bytes taken = rest_.first(size);
    rest_ = rest_.subspan(size);
    return taken;
  }
  void copy_to(MutableBytes out) { std::ranges::copy(take(out.size()), out.begin()); }

  uint64_t number(size_t size) {
    uint64_t value = 0;
    for (const uint8_t byte : take(size)) value = value << 8 | byte;
    return value;
  }
  uint8_t u8() { return static_cast<uint8_t>(number(1)); }
  uint16_t u16() { return static_cast<uint16_t>(number(2)); }
  uint32_t u24() { return static_cast<uint32_t>(number(3)); }
  uint32_t u32() { return static_cast<uint32_t>(number(4)); }
  uint64_t u64() { return number(8); }

  // Seven bits a byte, lowest first; five bytes at most.
  uint32_t varint() {
    uint32_t value = 0;
    for (int shift = 0; shift < 35; shift += 7) {
      const uint32_t byte = u8();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    fail();
    return 0;
  }

  void fail() {
    ok_ = false;
    rest_ = {};
  }
  bool ok() const { return ok_; }
  bool empty() const { return rest_.empty(); }
  Bytes rest() const { return rest_; }

 private:
  Bytes rest_;
  bool ok_ = true;
};

// Callers size the buffer first. Overrunning it is a bug, and aborts.
class Writer {
 public:
  Writer() = default;
  explicit Writer(MutableBytes buffer) : buffer_(buffer) {}

  MutableBytes reserve(size_t size) {
    if (size > room()) std::abort();
    size_ += size;
    return buffer_.subspan(size_ - size, size);
  }
  void bytes(Bytes bytes) { std::copy(bytes.begin(), bytes.end(), reserve(bytes.size()).begin()); }

  void number(size_t size, uint64_t value) {
    uint8_t* out = reserve(size).data();
    for (size_t i = size; i-- > 0; value >>= 8) out[i] = static_cast<uint8_t>(value);
  }
  void u8(uint64_t value) { number(1, value); }
  void u16(uint64_t value) { number(2, value); }
  void u24(uint64_t value) { number(3, value); }
  void u32(uint64_t value) { number(4, value); }
  void u64(uint64_t value) { number(8, value); }

  void varint(uint32_t value) {
    for (; value >= 0x80; value >>= 7) u8(value | 0x80);
    u8(value);
  }

  size_t size() const { return size_; }
  size_t room() const { return buffer_.size() - size_; }
  MutableBytes written() const { return buffer_.first(size_); }

 private:
  MutableBytes buffer_;
  size_t size_ = 0;
};

// The number nearest to `reference` whose low bits are `truncated`.
template <typename Truncated>
int64_t expand(Truncated truncated, int64_t reference) {
  const auto ahead = static_cast<Truncated>(truncated - static_cast<Truncated>(reference));
  return reference + static_cast<std::make_signed_t<Truncated>>(ahead);
}

}  // namespace fectun
