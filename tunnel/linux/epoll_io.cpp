// The back end for hosts without io_uring.
#include <poll.h>
#include <sys/epoll.h>
#include <unistd.h>

#include <thread>

#include "tunnel/linux/packet_io.h"

namespace fectun {
namespace {

class EpollIo : public PacketIo {
 public:
  EpollIo(const Descriptors& descriptors, Handler& handler)
      : PacketIo(descriptors, handler),
        epoll_(checked(epoll_create1(EPOLL_CLOEXEC), "create an epoll instance")) {
    for (const int fd : {descriptors.tun, descriptors.socket, descriptors.events}) watch(fd);
  }

  void add_socket(int socket) override { watch(socket); }

  IoBackend backend() const override { return IoBackend::kEpoll; }

  void wait(Duration timeout, bool gather) override {
    flush();
    if (gather) return std::this_thread::sleep_for(timeout);
    // epoll_wait counts in milliseconds, and older container profiles forbid epoll_pwait2.
    pollfd ready{epoll_.get(), POLLIN, 0};
    const timespec limit{timeout / 1s, (timeout % 1s).count() * 1000};
    ppoll(&ready, 1, &limit, nullptr);
  }

  bool read_input() override {
    std::array<epoll_event, 2 + kMostSockets> ready{};
    const int count = epoll_wait(epoll_.get(), ready.data(), ready.size(), 0);
    bool events = false;
    for (const epoll_event& event : std::span(ready).first(std::max(count, 0))) {
      if (event.data.fd == descriptors_.tun) {
        read_tun_until_empty();
      } else if (event.data.fd == descriptors_.events) {
        events = true;
      } else {
        receive_datagrams(event.data.fd);
      }
    }
    return events;
  }

 private:
  static constexpr size_t kReceiveBatch = 16;

  struct Incoming {
    // One byte more than the largest, so that a longer datagram is seen to be too long.
    std::array<uint8_t, wire::kMaxDatagramSize + 1> bytes;
    iovec part;
    SocketAddress address;
    ControlData control;
  };

  void submit(std::span<Queued> queue) override {
    for (Queued& queued : queue) {
      if (queued.segment_size != 0) {
        send_gso_batch(queued);
      } else if (!queued.is_message) {
        if (write(queued.fd, queued.bytes.iov_base, queued.bytes.iov_len) < 0)
          note_failure(queued.ticket);
      } else if (sendmsg(queued.fd, &queued.message, 0) < 0) {
        if (queued.is_datagram) note_send_error(errno);
        note_failure(queued.ticket);
      }
    }
  }

  void watch(int fd) {
    epoll_event event{EPOLLIN, {.fd = fd}};
    checked(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event), "watch a descriptor");
  }

  void receive_datagrams(int socket) {
    for (size_t total = 0; total < kMaxBatch; total += kReceiveBatch) {
      std::array<mmsghdr, kReceiveBatch> messages;
      for (size_t i = 0; i < kReceiveBatch; ++i) {
        Incoming& each = incoming_[i];
        each.part = {each.bytes.data(), each.bytes.size()};
        messages[i].msg_hdr = {&each.address, sizeof each.address, &each.part, 1,
                               &each.control, sizeof each.control, 0};
      }
      const int count = recvmmsg(socket, messages.data(), kReceiveBatch, 0, nullptr);
      for (int i = 0; i < count; ++i) {
        on_received(messages[i].msg_hdr, Bytes(incoming_[i].bytes).first(messages[i].msg_len));
      }
      if (count < static_cast<int>(kReceiveBatch)) return;
    }
  }

  FileDescriptor epoll_;
  std::array<Incoming, kReceiveBatch> incoming_{};
};

}  // namespace

std::unique_ptr<PacketIo> make_epoll_io(const PacketIo::Descriptors& descriptors,
                                        PacketIo::Handler& handler) {
  return std::make_unique<EpollIo>(descriptors, handler);
}

}  // namespace fectun
