// Sends evenly phased voice calls from one namespace to another, and prints what arrived as JSON.
//
//   fectun-call-load NETNS_FILE_FROM NETNS_FILE_TO ADDRESS CALLS SECONDS CALL_SECONDS
//
// Each call is replaced by one to a new port after CALL_SECONDS. The first second is not measured;
// the line "measuring" says when it is over. Delays come from the kernel's receive timestamps, so
// that the receiver need not wake for each packet, nor count its own lateness.
#include <fcntl.h>
#include <fmt/core.h>
#include <sched.h>
#include <sys/prctl.h>

#include <iostream>
#include <thread>

#include "tunnel/linux/sockets.h"

namespace fectun {
namespace {

using Nanoseconds = std::chrono::nanoseconds;

constexpr Nanoseconds kInterval = 20ms;
constexpr size_t kPayloadSize = 172;
constexpr uint16_t kSinkPort = 10000;
constexpr int kFirstSourcePort = 20000;
constexpr int kSourcePorts = 30000;
// Packets that are due within this time of each other leave together.
constexpr Nanoseconds kGrain = 50us;

struct Payload {
  int64_t number;
  int64_t sent;
  std::array<uint8_t, kPayloadSize - 16> speech;
};

int64_t wall_clock() {
  return Nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}

void enter(const char* namespace_file) {
  const FileDescriptor space(checked(open(namespace_file, O_RDONLY), "open the namespace"));
  checked(setns(space.get(), CLONE_NEWNET), "enter the namespace");
}

FileDescriptor bound_socket(int port) {
  FileDescriptor udp(checked(socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), "open a socket"));
  SocketAddress address{};
  const socklen_t length =
      to_socket_address({*Address::parse("0.0.0.0"), static_cast<uint16_t>(port)}, address);
  checked(bind(udp.get(), &address.any, length), "bind a socket");
  return udp;
}

class Sink {
 public:
  Sink(int64_t first_measured, int64_t total) : first_measured_(first_measured), seen_(total) {
    for (const auto& [option, value] :
         {std::pair(SO_TIMESTAMPNS, 1), std::pair(SO_RCVBUFFORCE, 64 << 20)}) {
      checked(setsockopt(socket_.get(), SOL_SOCKET, option, &value, sizeof value),
              "set up the sink");
    }
    delays_.reserve(total);
  }

  bool receive() {
    Payload payload{};
    ControlData control{};
    iovec part{&payload, kPayloadSize};
    msghdr message{nullptr, 0, &part, 1, &control, sizeof control, 0};
    if (recvmsg(socket_.get(), &message, 0) < 0) return false;
    if (payload.number < first_measured_) return true;
    timespec arrived{};
    std::memcpy(&arrived, CMSG_DATA(reinterpret_cast<cmsghdr*>(&control)), sizeof arrived);
    if (seen_.at(payload.number)) ++duplicates_;
    if (!seen_[payload.number])
      delays_.push_back(arrived.tv_sec * 1'000'000'000 + arrived.tv_nsec - payload.sent);
    seen_[payload.number] = true;
    return true;
  }

  void report(int64_t late) {
    while (receive()) {
    }
    std::ranges::sort(delays_);
    const auto quantile = [&](size_t percent) {
      return delays_.empty() ? 0
                             : static_cast<double>(delays_[delays_.size() * percent / 100]) / 1000;
    };
    fmt::print(
        R"({{"sent": {}, "received": {}, "duplicates": {}, "sent_late": {}, "median_us": {}, "p99_us": {}}})"
        "\n",
        std::ssize(seen_) - first_measured_, delays_.size(), duplicates_, late, quantile(50),
        quantile(99));
  }

 private:
  FileDescriptor socket_ = bound_socket(kSinkPort);
  int64_t first_measured_;
  std::vector<bool> seen_;
  std::vector<int64_t> delays_;
  int64_t duplicates_ = 0;
};

void run(char** argv) {
  const int64_t calls = std::stoi(argv[4]);
  const int64_t per_second = calls * (1s / kInterval);
  const int64_t total = per_second * (1 + std::stoi(argv[5]));
  const int64_t rounds_per_call = std::stoi(argv[6]) * (1s / kInterval);
  enter(argv[2]);
  Sink sink(per_second, total);
  enter(argv[1]);
  SocketAddress to{};
  const socklen_t length = to_socket_address({Address::parse(argv[3]).value(), kSinkPort}, to);
  std::vector<FileDescriptor> sockets(calls);
  int opened = 0;
  int64_t late = 0;
  prctl(PR_SET_TIMERSLACK, 1);

  const auto start = std::chrono::steady_clock::now();
  for (int64_t number = 0; number < total; ++number) {
    const int64_t call = number % calls;
    if (number < calls ||
        (number / calls + call * rounds_per_call / calls) % rounds_per_call == 0) {
      sockets[call] = bound_socket(kFirstSourcePort + opened++ % kSourcePorts);
    }
    const auto due = start + kInterval * number / calls;
    if (std::chrono::steady_clock::now() + kGrain < due) std::this_thread::sleep_until(due);
    if (number == per_second) std::cout << "measuring\n" << std::flush;
    late += number >= per_second && std::chrono::steady_clock::now() > due + kInterval / 4 ? 1 : 0;
    const Payload payload{number, wall_clock(), {}};
    sendto(sockets[call].get(), &payload, kPayloadSize, 0, &to.any, length);
    if (sink.receive()) sink.receive();
  }
  std::cout << "sent\n" << std::flush;
  std::this_thread::sleep_for(300ms);
  sink.report(late);
}

}  // namespace
}  // namespace fectun

int main(int argc, char** argv) {
  try {
    if (argc != 7)
      throw std::runtime_error(
          "usage: NETNS_FILE_FROM NETNS_FILE_TO ADDRESS CALLS SECONDS CALL_SECONDS");
    fectun::run(argv);
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
