// The io_uring back end: one system call sends a batch, sleeps, and collects the next.
#include <liburing.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <thread>

#include "tunnel/linux/packet_io.h"

namespace fectun {
namespace {

// IORING_OP_READ_MULTISHOT, from Linux 6.7. liburing 2.3 has no name for it.
constexpr int kReadMultishot = 49;
// IORING_FEAT_NO_IOWAIT and IORING_ENTER_NO_IOWAIT, from Linux 6.15.
constexpr unsigned kFeatureNoIowait = 1U << 17;
constexpr unsigned kEnterNoIowait = 1U << 7;
constexpr unsigned kSubmissions = 1024;
constexpr unsigned kCompletions = 4096;
constexpr unsigned kBuffers = 128;

// The low byte of a request's user data, below its ticket. The first two also name buffer groups.
enum Tag : uint8_t { kTun, kSocket, kEvents, kSent, kWritten };
constexpr int kTicketShift = 8;

// Buffers that the kernel picks from as packets arrive. Only the pages that packets reach use
// memory.
class BufferRing {
 public:
  BufferRing(unsigned count, size_t size)
      : count_(count),
        size_(size),
        length_(kRingBytes + count * size),
        memory_(static_cast<uint8_t*>(
            mmap(nullptr, length_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0))) {
    if (memory_ == MAP_FAILED) fail("allocate packet buffers", errno);
    madvise(memory_, length_, MADV_NOHUGEPAGE);
  }
  BufferRing(const BufferRing&) = delete;
  BufferRing& operator=(const BufferRing&) = delete;
  ~BufferRing() { munmap(memory_, length_); }

  void attach(io_uring& ring, Tag group) {
    io_uring_buf_reg registration{};
    registration.ring_addr = reinterpret_cast<uintptr_t>(memory_);
    registration.ring_entries = count_;
    registration.bgid = group;
    if (const int result = io_uring_register_buf_ring(&ring, &registration, 0); result < 0)
      fail("register io_uring buffers", -result);
    for (unsigned id = 0; id < count_; ++id) {
      // Now, or each of the first packets would wait for a page fault.
      std::fill_n(buffer(id), wire::kMaxDatagramSize, 0);
      give_back(id);
    }
  }

  uint8_t* buffer(unsigned id) const { return memory_ + kRingBytes + id * size_; }

  // Not io_uring_buf_ring_add: in C++, some kernel headers put its flexible array 8 bytes late.
  void give_back(unsigned id) {
    auto* entries = reinterpret_cast<io_uring_buf*>(memory_);
    io_uring_buf& entry = entries[tail_++ & (count_ - 1)];
    entry.addr = reinterpret_cast<uintptr_t>(buffer(id));
    entry.len = static_cast<uint32_t>(size_);
    entry.bid = static_cast<uint16_t>(id);
    io_uring_smp_store_release(&entries[0].resv, tail_);  // the ring's tail overlays this field
  }

 private:
  static constexpr size_t kRingBytes = 65536;

  unsigned count_;
  size_t size_;
  size_t length_;
  uint8_t* memory_;
  uint16_t tail_ = 0;
};

struct Ring : io_uring {
  Ring() : io_uring{} {
    io_uring_params parameters{};
    // Deferred task running, from Linux 6.1, is what lets a gathering wait sleep undisturbed.
    parameters.flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN |
                       IORING_SETUP_SUBMIT_ALL | IORING_SETUP_CQSIZE;
    parameters.cq_entries = kCompletions;
    if (const int result = io_uring_queue_init_params(kSubmissions, this, &parameters); result < 0)
      fail("set up io_uring", -result);
  }
  Ring(const Ring&) = delete;
  Ring& operator=(const Ring&) = delete;
  // The kernel ends a ring in the background. Our port and device must be free before that.
  ~Ring() {
    io_uring_sync_cancel_reg everything{};
    everything.flags = IORING_ASYNC_CANCEL_ANY;
    everything.timeout.tv_sec = 1;
    io_uring_register_sync_cancel(this, &everything);
    io_uring_get_events(this);
    io_uring_queue_exit(this);
  }
};

class UringIo : public PacketIo {
 public:
  UringIo(const Descriptors& descriptors, Handler& handler, bool compat)
      : PacketIo(descriptors, handler) {
    tun_buffers_.attach(ring_, kTun);
    socket_buffers_.attach(ring_, kSocket);
    if (io_uring_probe* probe = io_uring_get_probe_ring(&ring_)) {
      multishot_read_ = !compat && io_uring_opcode_supported(probe, kReadMultishot) != 0;
      io_uring_free_probe(probe);
    }
    sleeps_in_ring_ = !compat && (ring_.features & kFeatureNoIowait) != 0;
    // A sandbox may allow a ring, yet forbid entering it.
    if (const int result = io_uring_get_events(&ring_); result < 0) fail("enter io_uring", -result);
    inputs_ = {{descriptors.tun, kTun}, {descriptors.events, kEvents}};
    add_socket(descriptors.socket);
    receive_layout_.msg_namelen = kNameRoom;
    receive_layout_.msg_controllen = sizeof(ControlData);
  }

  void add_socket(int socket) final {
    allow_joined_datagrams(socket);
    inputs_.push_back({socket, kSocket});
  }

  IoBackend backend() const override {
    return multishot_read_ ? IoBackend::kIoUring : IoBackend::kIoUringCompat;
  }

  void wait(Duration timeout, bool gather) override {
    prepare(take_queue());
    for (size_t input = 0; input < inputs_.size(); ++input) {
      if (!std::exchange(inputs_[input].is_armed, true)) arm(input);
    }
    if (sleeps_in_ring_) return sleep_in_ring(timeout, gather ? kBuffers : 1);
    // These kernels count any sleep in the ring as iowait.
    check(io_uring_submit_and_get_events(&ring_));
    if (gather) {
      std::this_thread::sleep_for(timeout);
    } else {
      if (io_uring_cq_ready(&ring_) > 0 || timeout == 0s) return;
      // Not the ring's own descriptor, which deferred work does not make readable.
      std::array<pollfd, 2 + kMostSockets> ready{};
      for (size_t input = 0; input < inputs_.size(); ++input)
        ready.at(input) = {inputs_[input].fd, POLLIN, 0};
      const timespec limit{timeout / 1s, (timeout % 1s).count() * 1000};
      ppoll(ready.data(), inputs_.size(), &limit, nullptr);
    }
    check(io_uring_get_events(&ring_));
  }

  bool read_input() override {
    bool events = false;
    for (unsigned left = io_uring_cq_ready(&ring_); left > 0; --left) {
      io_uring_cqe* next = nullptr;
      if (io_uring_peek_cqe(&ring_, &next) != 0) break;
      const auto tag = static_cast<Tag>(next->user_data & 0xff);
      const Ticket ticket = next->user_data >> kTicketShift;
      const int result = next->res;
      const unsigned flags = next->flags;
      io_uring_cqe_seen(&ring_, next);
      if (tag <= kEvents && (flags & IORING_CQE_F_MORE) == 0) inputs_[ticket].is_armed = false;
      if ((flags & IORING_CQE_F_BUFFER) != 0) {
        consume(tag, flags >> IORING_CQE_BUFFER_SHIFT, std::max(result, 0));
      } else if (tag == kSent) {
        note_send_error(-result);
      } else if (tag == kWritten) {
        note_failure(ticket);
      } else if (tag == kTun && result != -ENOBUFS && result != -EINTR && result != -ECANCELED) {
        read_tun_until_empty();  // tells a passing error from a device that is gone
      }
      events = events || tag == kEvents;
    }
    return events;
  }

 private:
  struct Input {
    int fd;
    Tag tag;
    bool is_armed = false;
  };

  // Rounded up, so that the control data after it is aligned.
  static constexpr size_t kNameRoom = 32;
  static constexpr size_t kPayloadOffset =
      sizeof(io_uring_recvmsg_out) + kNameRoom + sizeof(ControlData);

  static void check(int result) {
    if (result < 0 && result != -ETIME && result != -EINTR && result != -EBUSY && result != -EAGAIN)
      fail("wait on io_uring", -result);
  }

  // liburing 2.3 cannot pass the flag, so this publishes the submissions and enters by itself.
  void sleep_in_ring(Duration timeout, unsigned completions) {
    io_uring_sq& queue = ring_.sq;
    queue.sqe_head = queue.sqe_tail;
    io_uring_smp_store_release(queue.ktail, queue.sqe_tail);
    const __kernel_timespec limit{timeout / 1s, (timeout % 1s).count() * 1000};
    io_uring_getevents_arg argument{};
    argument.ts = reinterpret_cast<uintptr_t>(&limit);
    if (syscall(SYS_io_uring_enter, ring_.ring_fd, io_uring_sq_ready(&ring_), completions,
                IORING_ENTER_GETEVENTS | IORING_ENTER_EXT_ARG | kEnterNoIowait, &argument,
                sizeof argument) < 0)
      check(-errno);
    if (io_uring_sq_ready(&ring_) > 0) io_uring_submit(&ring_);
  }

  void submit(std::span<Queued> queue) override {
    prepare(queue);
    io_uring_submit(&ring_);
  }

  // Neither writes nor sends can block, so they are done as soon as they have been submitted.
  void prepare(std::span<Queued> queue) {
    for (Queued& queued : queue) {
      if (queued.segment_size != 0) {
        if (io_uring_sq_ready(&ring_) > 0) io_uring_submit(&ring_);
        send_gso_batch(queued);
        continue;
      }
      io_uring_sqe* entry = io_uring_get_sqe(&ring_);
      if (!queued.is_message) {
        io_uring_prep_write(entry, queued.fd, queued.bytes.iov_base,
                            static_cast<unsigned>(queued.bytes.iov_len), 0);
      } else {
        io_uring_prep_sendmsg(entry, queued.fd, &queued.message, MSG_DONTWAIT);
      }
      entry->flags = IOSQE_CQE_SKIP_SUCCESS;
      entry->user_data = queued.ticket << kTicketShift | (queued.is_datagram ? kSent : kWritten);
    }
  }

  void arm(size_t input) {
    const Tag tag = inputs_[input].tag;
    io_uring_sqe* entry = io_uring_get_sqe(&ring_);
    if (tag == kEvents) {
      io_uring_prep_poll_add(entry, descriptors_.events, POLLIN);
    } else {
      if (tag == kSocket) {
        io_uring_prep_recvmsg_multishot(entry, inputs_[input].fd, &receive_layout_, 0);
      } else {
        io_uring_prep_rw(multishot_read_ ? kReadMultishot : int{IORING_OP_READ}, entry,
                         descriptors_.tun, nullptr, 0, 0);
      }
      entry->flags = IOSQE_BUFFER_SELECT;
      entry->buf_group = tag;
    }
    entry->user_data = uint64_t{input} << kTicketShift | tag;
  }

  void consume(Tag tag, unsigned id, size_t size) {
    BufferRing& buffers = tag == kTun ? tun_buffers_ : socket_buffers_;
    uint8_t* buffer = buffers.buffer(id);
    if (tag == kTun) {
      handler_.on_tun_packet({buffer, size});
      // Several reads in flight could complete out of order, so the rest are read directly.
      if (!multishot_read_) read_tun_until_empty();
    } else if (size >= kPayloadOffset) {
      const auto* header = reinterpret_cast<const io_uring_recvmsg_out*>(buffer);
      msghdr message{};
      message.msg_name = buffer + sizeof *header;
      message.msg_control = buffer + sizeof *header + kNameRoom;
      message.msg_controllen = header->controllen;
      on_received(message, {buffer + kPayloadOffset, size - kPayloadOffset});
    }
    buffers.give_back(id);
  }

  // The odd size keeps the buffers' first bytes out of each other's cache sets.
  BufferRing tun_buffers_{kBuffers, kTunBufferSize + 320};
  BufferRing socket_buffers_{kBuffers, kTunBufferSize + 320};
  Ring ring_;
  msghdr receive_layout_{};
  bool multishot_read_ = false;
  bool sleeps_in_ring_ = false;
  std::vector<Input> inputs_;  // a read has its place here for a ticket
};

}  // namespace

std::unique_ptr<PacketIo> make_uring_io(const PacketIo::Descriptors& descriptors,
                                        PacketIo::Handler& handler, bool compat) {
  return std::make_unique<UringIo>(descriptors, handler, compat);
}

}  // namespace fectun
