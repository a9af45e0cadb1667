// Sends evenly phased voice calls from one namespace to another, and prints what arrived as JSON.
//
//   fectun-call-load NETNS_FILE_FROM NETNS_FILE_TO ADDRESS CALLS SECONDS CALL_SECONDS
//
// Each call is replaced by one to a new port after CALL_SECONDS. The first second is not measured;
// the line "measuring" says when it is over.
#include <sys/prctl.h>

#include <iostream>

#include "lab/tools/load.h"

namespace fectun::load {
namespace {

constexpr uint16_t kSinkPort = 10000;
constexpr int kFirstSourcePort = 20000;
constexpr int kSourcePorts = 30000;

void run(char** argv) {
  const int64_t calls = std::stoi(argv[4]);
  const int64_t per_second = calls * (1s / kInterval);
  const int64_t total = per_second * (1 + std::stoi(argv[5]));
  const int64_t rounds_per_call = std::stoi(argv[6]) * (1s / kInterval);
  enter(argv[2]);
  const FileDescriptor sink = listening_socket(kSinkPort);
  Tally tally(per_second, total);
  enter(argv[1]);
  SocketAddress to{};
  to_socket_address({Address::parse(argv[3]).value(), kSinkPort}, to);
  std::vector<FileDescriptor> sockets(calls);
  int opened = 0;
  prctl(PR_SET_TIMERSLACK, 1);

  const auto start = Clock::now();
  for (int64_t number = 0; number < total; ++number) {
    const int64_t call = number % calls;
    if (number < calls ||
        (number / calls + call * rounds_per_call / calls) % rounds_per_call == 0) {
      sockets[call] = bound_socket(kFirstSourcePort + opened++ % kSourcePorts);
    }
    tally.wait_to_send(number, start + kInterval * number / calls);
    Tally::send(sockets[call], number, number / calls, to);
    if (tally.receive(sink)) tally.receive(sink);
  }
  tally.report({&sink, 1});
}

}  // namespace
}  // namespace fectun::load

int main(int argc, char** argv) {
  try {
    if (argc != 7)
      throw std::runtime_error(
          "usage: NETNS_FILE_FROM NETNS_FILE_TO ADDRESS CALLS SECONDS CALL_SECONDS");
    fectun::load::run(argv);
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
