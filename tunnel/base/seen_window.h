// Remembers which of the latest numbers were seen, in fixed memory: a ring of words as in RFC 6479.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

namespace fectun {

template <size_t Words>
class SeenWindow {
 public:
  static constexpr int64_t kSize = (Words - 1) * 64;

  // Numbers below `first`, which must not be negative, are never accepted.
  explicit SeenWindow(int64_t first = 0) : first_(first), newest_(first - 1) {}

  // False if `number` was seen, or is too old to tell.
  bool is_new(int64_t number) const { return number >= oldest() && !contains(number); }

  bool contains(int64_t number) const {
    return number <= newest_ && number >= oldest() &&
           (words_[word(number)] >> (number & 63) & 1) != 0;
  }

  // `number` must be new.
  void insert(int64_t number) {
    const int64_t stale = std::min<int64_t>((number >> 6) - (newest_ >> 6), Words);
    for (int64_t i = 0; i < stale; ++i) words_[word(number - 64 * i)] = 0;
    newest_ = std::max(newest_, number);
    words_[word(number)] |= uint64_t{1} << (number & 63);
  }

  int64_t newest() const { return newest_; }
  int64_t oldest() const { return std::max(first_, newest_ - kSize + 1); }

 private:
  static size_t word(int64_t number) { return static_cast<size_t>(number >> 6) % Words; }

  int64_t first_;
  int64_t newest_;
  std::array<uint64_t, Words> words_{};
};

}  // namespace fectun
