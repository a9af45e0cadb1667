// Holds a two-way call between a hub and each of its sites, and prints what arrived as JSON.
//
//   fectun-hub-load SECONDS HUB_ADDRESS HUB_NETNS_FILE SITE_NETNS_FILE...
//
// As a PBX does, the hub sends to wherever a call comes from. The first seconds are not measured.
#include <sys/prctl.h>

#include <iostream>

#include "lab/tools/load.h"

namespace fectun::load {
namespace {

constexpr int kHubPorts = 10000;
constexpr int kSitePort = 19000;
constexpr int kWarmUpSeconds = 3;

void run(std::span<char*> arguments) {
  // Each site's end, and then the hub's for each.
  std::vector<FileDescriptor> ends;
  std::vector<SocketAddress> targets(2 * (arguments.size() - 4));
  for (const char* site : arguments.subspan(4)) {
    enter(site);
    to_socket_address(
        {Address::parse(arguments[2]).value(), static_cast<uint16_t>(kHubPorts + 2 * ends.size())},
        targets[ends.size()]);
    ends.push_back(listening_socket(kSitePort));
  }
  const int sites = static_cast<int>(ends.size());
  enter(arguments[3]);
  for (int site = 0; site < sites; ++site) ends.push_back(listening_socket(kHubPorts + 2 * site));

  const int64_t per_second = std::ssize(ends) * (1s / kInterval);
  const int64_t total = per_second * (kWarmUpSeconds + std::stoi(arguments[1]));
  Tally tally(per_second * kWarmUpSeconds, total);
  prctl(PR_SET_TIMERSLACK, 1);
  const auto start = Clock::now();
  for (int64_t number = 0; number < total; ++number) {
    // The two directions take turns, a call's own half a frame apart.
    const int64_t site = (number / 2 + number % 2 * sites / 2) % sites;
    const int64_t end = site + number % 2 * sites;
    tally.wait_to_send(number, start + kInterval * number / std::ssize(ends));
    SocketAddress* learnt = end >= sites ? &targets[end] : nullptr;
    tally.receive(ends[end], learnt);
    if (targets[end].any.sa_family != 0)
      Tally::send(ends[end], number, number / std::ssize(ends), targets[end]);
  }
  tally.report(ends);
}

}  // namespace
}  // namespace fectun::load

int main(int argc, char** argv) {
  try {
    if (argc < 5)
      throw std::runtime_error("usage: SECONDS HUB_ADDRESS HUB_NETNS_FILE SITE_NETNS_FILE...");
    fectun::load::run(std::span(argv, argc));
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
