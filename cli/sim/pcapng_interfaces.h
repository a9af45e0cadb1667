// libpcap refuses a pcapng file whose interfaces differ in link type or snapshot length, which
// Wireshark readily writes. This shows it the file with all of them alike, and keeps the real
// types.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <vector>

#include "tunnel/base/bytes.h"

namespace fectun::cli {

class PcapngInterfaces {
 public:
  // `read_file` fills its argument unless the file ends, and returns the count.
  explicit PcapngInterfaces(std::function<size_t(MutableBytes)> read_file)
      : read_file_(std::move(read_file)) {}

  // Zero only at the end.
  size_t read(MutableBytes out) {
    if (head_.empty() && body_left_ == 0) start_block();
    const size_t copied = std::min(head_.size(), out.size());
    std::copy_n(head_.begin(), copied, out.begin());
    head_ = head_.subspan(copied);
    const size_t rest = read_file_(out.subspan(copied, std::min(out.size() - copied, body_left_)));
    body_left_ -= rest;
    return copied + rest;
  }

  // Call it once for each packet that libpcap returns.
  int next_link_type() {
    if (packets_.empty()) return kUnknown;
    const int type = packets_.front();
    packets_.pop_front();
    return type;
  }

 private:
  enum Block : uint32_t {
    kInterface = 1,
    kOldPacket = 2,
    kSimplePacket = 3,
    kPacket = 6,
    kSection = 0x0a0d0d0a,
  };
  static constexpr int kUnknown = -1;
  static constexpr size_t kLeastBlock = 12;

  uint32_t number(size_t offset, size_t size) const {
    uint32_t value = 0;
    for (size_t at = 0; at < size; ++at)
      value = value << 8 | buffer_[offset + (big_endian_ ? at : size - 1 - at)];
    return value;
  }

  // Faults are left for libpcap to find.
  void start_block() {
    size_t size = read_file_(MutableBytes(buffer_).first(kLeastBlock));
    const uint32_t type = size == kLeastBlock ? number(0, 4) : 0;
    if (type == kSection) {
      big_endian_ = buffer_[8] == 0x1a;
      interfaces_.clear();
    } else if (type == kInterface) {
      size += read_file_(MutableBytes(buffer_).subspan(size));
      interfaces_.push_back(static_cast<int>(number(8, 2)));
      // Ethernet, with no limit on the length.
      std::fill(buffer_.begin() + 8, buffer_.end(), 0);
      buffer_[big_endian_ ? 9 : 8] = 1;
    } else if (type == kPacket || type == kOldPacket || type == kSimplePacket) {
      const size_t interface = type == kSimplePacket ? 0 : number(8, type == kPacket ? 4 : 2);
      packets_.push_back(interface < interfaces_.size() ? interfaces_[interface] : kUnknown);
    }
    head_ = Bytes(buffer_).first(size);
    body_left_ = std::max<size_t>(number(4, 4), size) - size;
  }

  std::function<size_t(MutableBytes)> read_file_;
  std::array<uint8_t, 16> buffer_{};
  Bytes head_;  // what is left to hand on of the buffer
  size_t body_left_ = 0;
  bool big_endian_ = false;
  std::vector<int> interfaces_;
  std::deque<int> packets_;
};

}  // namespace fectun::cli
