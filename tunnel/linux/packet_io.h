// Moves packets between the engine, the TUN and the tunnel's socket, in batches.
#pragma once

#include <memory>

#include "tunnel/base/ring_queue.h"
#include "tunnel/engine/host/device_output.h"
#include "tunnel/linux/sockets.h"
#include "tunnel/policy/policy.h"
#include "tunnel/wire/messages.h"

namespace fectun {

class PacketIo {
 public:
  struct Descriptors {
    int tun;
    int socket;
    int events;  // anything else that should end a wait by becoming readable
  };

  class Handler {
   public:
    virtual ~Handler() = default;
    virtual void on_tun_packet(Bytes packet) = 0;
    virtual void on_datagram(Bytes datagram, const Route& route, uint8_t tos) = 0;
    // Once for each track(), when its writes have been made.
    virtual void on_write(const WriteOwner& owner, bool succeeded) = 0;
    // Called before queued output leaves. Returns whether it is still fresh enough to.
    virtual bool before_output() = 0;
  };

  PacketIo(const Descriptors& descriptors, Handler& handler);
  PacketIo(const PacketIo&) = delete;
  PacketIo& operator=(const PacketIo&) = delete;
  virtual ~PacketIo() = default;

  virtual IoBackend backend() const = 0;

  // Names the writes of one packet, which has several if it is fragmented.
  using Ticket = uint64_t;
  static constexpr Ticket kUntracked = 0;
  Ticket track(const WriteOwner& owner);
  void note_failure(Ticket ticket);

  // These three copy their bytes into the queue.
  void write_device(int fd, Bytes head, Bytes body, Ticket ticket = kUntracked);
  void send_frame(int fd, const sockaddr_ll& device, Bytes head, Bytes body, Ticket ticket);
  void send_datagram(int socket, const Route& route, uint8_t tos, Bytes datagram);
  void flush();
  // A further one on the tunnel's port, to be read for as long as this lives.
  virtual void add_socket(int socket) = 0;
  // Lets the kernel take datagrams of one size and route together. That pays on a trunk, whose
  // datagrams are of many calls; a video frame's would share one fate at a filter, for no gain.
  void allow_gso(bool allowed) { allows_gso_ = allowed; }

  // Sends what is queued, then waits. With `gather`, it sleeps through arrivals until the timeout.
  virtual void wait(Duration timeout, bool gather) = 0;
  // Hands what has arrived to the handler. Returns whether `events` is readable.
  bool dispatch();

  uint64_t send_errors() const { return send_errors_; }
  int last_send_error() const { return last_send_error_; }

 protected:
  static constexpr size_t kMaxQueued = 512;
  static constexpr size_t kMostSockets = 1 + kMaxLinks;
  static constexpr size_t kTunBufferSize = 65536;
  // So that a flood on one side cannot starve the other, or the timers.
  static constexpr size_t kMaxBatch = 256;

  struct Queued {
    int fd = -1;
    bool is_message = false;
    bool is_datagram = false;
    Ticket ticket = kUntracked;
    iovec bytes{};
    msghdr message{};
    SocketAddress address{};
    ControlData control{};
    // Not 0 for a GSO batch: datagrams of this size, and perhaps a shorter last one.
    size_t segment_size = 0;
  };

  // The part of dispatch() that differs. It also notes the failures of all that was submitted.
  virtual bool read_input() = 0;
  // Must be done with the queue's memory when it returns.
  virtual void submit(std::span<Queued> queue) = 0;
  // Empties the queue. Its memory stays valid until more is queued.
  std::span<Queued> take_queue();
  // At once, since the kernel may refuse a batch whose datagrams it would send singly.
  void send_gso_batch(Queued& batch);
  void on_received(msghdr& message, Bytes bytes);
  void read_tun_until_empty();
  void note_send_error(int error);
  [[noreturn]] static void tun_failed(int error);

  Descriptors descriptors_;
  Handler& handler_;

 private:
  bool join_gso_batch(const Route& route, uint8_t tos, Bytes datagram);
  Queued& enqueue(int fd, Bytes head, Bytes body);
  Queued& enqueue_message(int fd, Bytes head, Bytes body);

  struct Write {
    WriteOwner owner;
    bool failed = false;
  };

  RingQueue<Write> writes_;
  Ticket first_ticket_ = kUntracked + 1;  // of those
  std::vector<Queued> queue_;
  size_t queued_ = 0;
  std::vector<uint8_t> arena_;
  size_t arena_used_ = 0;
  std::vector<uint8_t> tun_buffer_;
  Route last_route_;
  uint8_t last_tos_ = 0;
  bool allows_gso_ = false;
  bool kernel_has_gso_ = true;
  uint64_t send_errors_ = 0;
  int last_send_error_ = 0;
};

std::unique_ptr<PacketIo> make_epoll_io(const PacketIo::Descriptors& descriptors,
                                        PacketIo::Handler& handler);
// With `compat`, it uses nothing newer than Linux 6.1, as it does by itself on such a kernel.
// Throws UserError if io_uring is missing, forbidden or too old.
std::unique_ptr<PacketIo> make_uring_io(const PacketIo::Descriptors& descriptors,
                                        PacketIo::Handler& handler, bool compat);

}  // namespace fectun
