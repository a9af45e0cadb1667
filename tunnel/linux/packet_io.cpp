#include "tunnel/linux/packet_io.h"

#include <unistd.h>

namespace fectun {
namespace {

constexpr size_t kArenaSize = size_t{256} << 10;
// Smaller datagrams are pings and lone packets, which must not share one fate.
constexpr size_t kShortestSegment = 500;
// A GSO batch may pass a queue or a filter on this host as one packet.
constexpr size_t kMostSegments = 16;

}  // namespace

PacketIo::PacketIo(const Descriptors& descriptors, Handler& handler)
    : descriptors_(descriptors),
      handler_(handler),
      queue_(kMaxQueued),
      arena_(kArenaSize),
      tun_buffer_(kTunBufferSize) {}

PacketIo::Ticket PacketIo::track(const WriteOwner& owner) {
  if (owner.kind == WriteOwner::Kind::kNobody) return kUntracked;
  writes_.push_back({owner});
  return first_ticket_ + writes_.size() - 1;
}

void PacketIo::note_failure(Ticket ticket) {
  if (ticket >= first_ticket_) writes_[ticket - first_ticket_].failed = true;
}

bool PacketIo::dispatch() {
  // The wait has submitted all of these.
  size_t submitted = writes_.size();
  const bool events = read_input();
  for (; submitted > 0; --submitted, ++first_ticket_, writes_.pop_front())
    handler_.on_write(writes_.front().owner, !writes_.front().failed);
  return events;
}

void PacketIo::write_device(int fd, Bytes head, Bytes body, Ticket ticket) {
  Queued& queued = enqueue(fd, head, body);
  queued.is_message = false;
  queued.ticket = ticket;
}

void PacketIo::send_frame(int fd, const sockaddr_ll& device, Bytes head, Bytes body,
                          Ticket ticket) {
  Queued& queued = enqueue_message(fd, head, body);
  queued.ticket = ticket;
  queued.address.link = device;
  queued.message.msg_namelen = sizeof device;
}

void PacketIo::send_datagram(int socket, const Route& route, uint8_t tos, Bytes datagram) {
  if (join_gso_batch(route, tos, datagram)) return;
  last_route_ = route;
  last_tos_ = tos;
  Queued& queued = enqueue_message(socket, {}, datagram);
  queued.is_datagram = true;
  queued.message.msg_namelen = to_socket_address(route.remote, queued.address);
  write_control(route, tos, queued.control, queued.message);
}

bool PacketIo::join_gso_batch(const Route& route, uint8_t tos, Bytes datagram) {
  if (!allows_gso_ || !kernel_has_gso_ || queued_ == 0 || tos != last_tos_ || route != last_route_)
    return false;
  Queued& last = queue_[queued_ - 1];
  const size_t length = last.bytes.iov_len;
  const size_t segment = last.segment_size != 0 ? last.segment_size : length;
  if (!last.is_datagram || segment < kShortestSegment || datagram.size() > segment ||
      length % segment != 0 || length / segment == kMostSegments ||
      arena_used_ + datagram.size() > kArenaSize) {
    return false;
  }
  std::memcpy(&arena_[arena_used_], datagram.data(), datagram.size());
  arena_used_ += datagram.size();
  last.bytes.iov_len += datagram.size();
  last.segment_size = segment;
  return true;
}

void PacketIo::send_gso_batch(Queued& batch) {
  msghdr whole = batch.message;
  write_segment_size(static_cast<uint16_t>(batch.segment_size), whole);
  if (sendmsg(batch.fd, &whole, MSG_DONTWAIT) >= 0) return;
  // IPsec says so, as does a device that cannot add checksums.
  if (errno == EIO) kernel_has_gso_ = false;
  auto* const start = static_cast<uint8_t*>(batch.bytes.iov_base);
  for (size_t at = 0, end = batch.bytes.iov_len; at < end; at += batch.segment_size) {
    batch.bytes = {start + at, std::min(batch.segment_size, end - at)};
    if (sendmsg(batch.fd, &batch.message, MSG_DONTWAIT) < 0) note_send_error(errno);
  }
}

void PacketIo::on_received(msghdr& message, Bytes bytes) {
  const auto [route, tos, ttl, segment_size] = read_control(message);
  do {
    const size_t size = segment_size != 0 ? std::min(segment_size, bytes.size()) : bytes.size();
    handler_.on_datagram(bytes.first(size), route, tos);
    bytes = bytes.subspan(size);
  } while (!bytes.empty());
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
  queued.is_datagram = false;
  queued.ticket = kUntracked;
  queued.segment_size = 0;
  queued.bytes = {out.written().data(), out.size()};
  return queued;
}

std::span<PacketIo::Queued> PacketIo::take_queue() {
  if (!handler_.before_output()) {
    for (; queued_ > 0; --queued_) note_failure(queue_[queued_ - 1].ticket);
  }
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
