#include "tunnel/linux/packet_io.h"

#include <unistd.h>

namespace fectun {
namespace {

constexpr size_t kArenaSize = size_t{256} << 10;

}  // namespace

PacketIo::PacketIo(const Descriptors& descriptors, Handler& handler)
    : descriptors_(descriptors),
      handler_(handler),
      queue_(kMaxQueued),
      arena_(kArenaSize),
      tun_buffer_(kTunBufferSize) {}

void PacketIo::write_device(int fd, Bytes head, Bytes body) {
  enqueue(fd, head, body).is_message = false;
}

void PacketIo::send_frame(int fd, const sockaddr_ll& device, Bytes head, Bytes body) {
  Queued& queued = enqueue_message(fd, head, body);
  queued.address.link = device;
  queued.message.msg_namelen = sizeof device;
}

void PacketIo::send_datagram(const Route& route, uint8_t tos, Bytes datagram) {
  Queued& queued = enqueue_message(descriptors_.socket, {}, datagram);
  queued.message.msg_namelen = to_socket_address(route.remote, queued.address);
  write_control(route, tos, queued.control, queued.message);
}

void PacketIo::flush() {
  submit(take_queue());
}

PacketIo::Queued& PacketIo::enqueue_message(int fd, Bytes head, Bytes body) {
  Queued& queued = enqueue(fd, head, body);
  queued.is_message = true;
  queued.message = {&queued.address, 0, &queued.bytes, 1, nullptr, 0, 0};
  return queued;
}

PacketIo::Queued& PacketIo::enqueue(int fd, Bytes head, Bytes body) {
  if (queued_ == kMaxQueued || arena_used_ + head.size() + body.size() > kArenaSize) flush();
  Writer out(MutableBytes(arena_).subspan(arena_used_));
  out.bytes(head);
  out.bytes(body);
  arena_used_ += out.size();
  Queued& queued = queue_[queued_++];
  queued.fd = fd;
  queued.bytes = {out.written().data(), out.size()};
  return queued;
}

std::span<PacketIo::Queued> PacketIo::take_queue() {
  if (!handler_.before_output()) queued_ = 0;
  arena_used_ = 0;
  return std::span(queue_).first(std::exchange(queued_, 0));
}

void PacketIo::read_tun_until_empty() {
  for (size_t count = 0; count < kMaxBatch; ++count) {
    const ssize_t size = read(descriptors_.tun, tun_buffer_.data(), tun_buffer_.size());
    if (size < 0 && errno != EAGAIN && errno != EINTR) tun_failed(errno);
    if (size < 0) return;
    handler_.on_tun_packet(Bytes(tun_buffer_).first(size));
  }
}

void PacketIo::note_send_error(int error) {
  // That is how a probe for a larger MTU ends on a link that is too narrow for it.
  if (error == EMSGSIZE) return;
  ++send_errors_;
  last_send_error_ = error;
}

void PacketIo::tun_failed(int error) {
  fail("read from the TUN device, which another program may have removed", error);
}

}  // namespace fectun
