// A first-in, first-out queue that, unlike std::deque, stops allocating once it is large enough.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

namespace fectun {

template <typename T>
class RingQueue {
 public:
  T& push_back(const T& item) {
    if (size_ == items_.size()) {
      std::rotate(items_.begin(), items_.begin() + static_cast<std::ptrdiff_t>(head_),
                  items_.end());
      items_.resize(std::max<size_t>(16, size_ * 2));
      head_ = 0;
      mask_ = items_.size() - 1;
    }
    return (*this)[size_++] = item;
  }
  void pop_front() {
    // Starting over when empty keeps a short queue within one cache line.
    head_ = --size_ == 0 ? 0 : (head_ + 1) & mask_;
  }
  void clear() { head_ = size_ = 0; }

  T& operator[](size_t index) { return items_[(head_ + index) & mask_]; }
  const T& operator[](size_t index) const { return items_[(head_ + index) & mask_]; }
  T& front() { return items_[head_]; }
  const T& front() const { return items_[head_]; }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

 private:
  std::vector<T> items_;
  size_t head_ = 0;
  size_t size_ = 0;
  size_t mask_ = 0;
};

}  // namespace fectun
