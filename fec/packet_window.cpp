#include "fec/packet_window.h"

#include <cstring>

#include "fec/code.h"

namespace fectun::fec {
namespace {

// The most by which k symbols can overrun a packet.
constexpr size_t kPadding = kLengthPrefix * kMaxDelay;

}  // namespace

PacketWindow::Packet& PacketWindow::store(Sequence sequence, Bytes head, Bytes body) {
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

void PacketWindow::rebuild(size_t capacity, size_t stride) {
  std::vector<Packet> old(capacity * stride);
  old.swap(cells_);
  const size_t old_stride = stride_;
  capacity_ = capacity;
  stride_ = stride;
  for (size_t at = 0; at < old.size(); at += old_stride) {
    if (old[at].sequence >= 0) std::copy_n(&old[at], old_stride, &cells_[index(old[at].sequence)]);
  }
}

}  // namespace fectun::fec
