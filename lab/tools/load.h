// What the load generators share: numbered, timed voice packets, and the count of those that
// arrive. Delays come from the kernel's receive timestamps, so that a receiver need not wake for
// each packet, nor count its own lateness.
#pragma once

#include <fcntl.h>
#include <fmt/core.h>
#include <sched.h>

#include <thread>

#include "tunnel/linux/sockets.h"

namespace fectun::load {

using Nanoseconds = std::chrono::nanoseconds;
using Clock = std::chrono::steady_clock;

inline constexpr Nanoseconds kInterval = 20ms;
inline constexpr size_t kPayloadSize = 172;

struct Payload {
  std::array<uint8_t, 16> rtp;
  int64_t number;
  int64_t sent;
  std::array<uint8_t, kPayloadSize - 32> speech;
};

inline void enter(const char* namespace_file) {
  const FileDescriptor space(checked(open(namespace_file, O_RDONLY), "open the namespace"));
  checked(setns(space.get(), CLONE_NEWNET), "enter the namespace");
}

inline FileDescriptor bound_socket(int port) {
  FileDescriptor udp(checked(socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), "open a socket"));
  SocketAddress address{};
  const socklen_t length =
      to_socket_address({*Address::parse("0.0.0.0"), static_cast<uint16_t>(port)}, address);
  checked(bind(udp.get(), &address.any, length), "bind a socket");
  return udp;
}

inline FileDescriptor listening_socket(int port) {
  FileDescriptor udp = bound_socket(port);
  for (const auto& [option, value] :
       {std::pair(SO_TIMESTAMPNS, 1), std::pair(SO_RCVBUFFORCE, 64 << 20)})
    checked(setsockopt(udp.get(), SOL_SOCKET, option, &value, sizeof value), "set up a sink");
  return udp;
}

class Tally {
 public:
  Tally(int64_t first_measured, int64_t total) : first_measured_(first_measured), seen_(total) {
    delays_.reserve(total);
  }

  // Prints "measuring" as the first measured packet is due.
  void wait_to_send(int64_t number, Clock::time_point due) {
    if (Clock::now() + kGrain < due) std::this_thread::sleep_until(due);
    if (number == first_measured_) announce("measuring");
    late_ += number >= first_measured_ && Clock::now() > due + kInterval / 4 ? 1 : 0;
  }

  // `round` counts the call's own packets.
  static void send(const FileDescriptor& socket, int64_t number, int64_t round,
                   const SocketAddress& to) {
    Payload payload{
        {}, number, Nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count(), {}};
    Writer rtp(payload.rtp);
    rtp.u32(0x8000'0000 | (round & 0xffff));
    rtp.u32(160 * round);
    rtp.u32(socket.get());
    sendto(socket.get(), &payload, kPayloadSize, 0, &to.any, sizeof to.v4);
  }

  // Returns whether anything was waiting, and gives its source.
  bool receive(const FileDescriptor& socket, SocketAddress* source = nullptr) {
    Payload payload{};
    ControlData control{};
    iovec part{&payload, kPayloadSize};
    msghdr message{source, sizeof *source, &part, 1, &control, sizeof control, 0};
    const ssize_t size = recvmsg(socket.get(), &message, 0);
    if (size != kPayloadSize || payload.number < first_measured_) return size >= 0;
    timespec arrived{};
    std::memcpy(&arrived, CMSG_DATA(reinterpret_cast<cmsghdr*>(&control)), sizeof arrived);
    if (seen_.at(payload.number)) ++duplicates_;
    if (!seen_[payload.number])
      delays_.push_back(arrived.tv_sec * 1'000'000'000 + arrived.tv_nsec - payload.sent);
    seen_[payload.number] = true;
    return true;
  }

  // Prints "sent", waits for the last packets, and prints the figures as JSON.
  void report(std::span<const FileDescriptor> sinks) {
    announce("sent");
    std::this_thread::sleep_for(300ms);
    for (const FileDescriptor& sink : sinks) {
      while (receive(sink)) {
      }
    }
    std::ranges::sort(delays_);
    const auto quantile = [&](size_t percent) {
      return delays_.empty() ? 0
                             : static_cast<double>(delays_[delays_.size() * percent / 100]) / 1000;
    };
    fmt::print(
        R"({{"sent": {}, "received": {}, "duplicates": {}, "sent_late": {}, "median_us": {}, "p99_us": {}}})"
        "\n",
        std::ssize(seen_) - first_measured_, delays_.size(), duplicates_, late_, quantile(50),
        quantile(99));
  }

 private:
  // Packets that are due within this time of each other leave together.
  static constexpr Nanoseconds kGrain = 50us;

  static void announce(const char* word) {
    fmt::print("{}\n", word);
    checked(std::fflush(stdout), "write the output");
  }

  int64_t first_measured_;
  std::vector<bool> seen_;
  std::vector<int64_t> delays_;
  int64_t duplicates_ = 0;
  int64_t late_ = 0;
};

}  // namespace fectun::load
