// `fectun record --listen`: echoes each probe that has the code, once.
#include <fmt/core.h>
#include <poll.h>

#include <map>

#include "cli/commands.h"
#include "cli/record/messages.h"
#include "tunnel/base/seen_window.h"
#include "tunnel/linux/own_address.h"

namespace fectun::cli {
namespace {

using Kind = RecordMessage::Kind;
using Arrivals = SeenWindow<RecordMessage::kHistory / 64 + 1>;

// The user may need a few tries. None is forgotten, or its probes could be replayed.
constexpr size_t kMostCallers = 256;
constexpr Duration kGrace = 30s;
constexpr int kPollMilliseconds = 1000;

void print_invitation(uint16_t port, const Code& code) {
  const std::optional<OwnAddress> own = find_own_address();
  fmt::print("Listening on UDP port {}. At the other end, run:\n\n  fectun record {} --code {}\n\n",
             port, own ? Endpoint{own->address, port}.text() : fmt::format("THIS_HOST:{}", port),
             format_code(code));
  if (own && own->address.is_private())
    fmt::print("If this host is behind NAT, put its public address there, and forward the port.\n");
  std::fflush(stdout);
}

}  // namespace

int record_listen(uint16_t port) {
  Code code{};
  system_random(code);
  RecordSocket socket(port, code);
  print_invitation(port, code);

  std::map<uint64_t, std::array<Arrivals, kMaxLinks>> callers;
  const Time start = boot_clock();
  Time end = kNever;
  while (boot_clock() < end) {
    pollfd waiting{socket.fd(), POLLIN, 0};
    poll(&waiting, 1, kPollMilliseconds);
    auto received = socket.receive();
    const Time now = boot_clock();
    if (!received) continue;
    auto& [message, route] = *received;
    if (message.kind == Kind::kEcho || message.link >= kMaxLinks ||
        (callers.size() == kMostCallers && !callers.contains(message.caller)))
      continue;
    Arrivals& arrivals = callers[message.caller][message.link];
    if (!arrivals.is_new(message.number)) continue;
    arrivals.insert(message.number);
    if (message.kind == Kind::kFarewell) {
      fmt::print("The other end has finished, and has the recording.\n");
      return 0;
    }
    if (message.kind == Kind::kProbe && std::exchange(end, now + message.time + kGrace) == kNever) {
      fmt::print("Recording with {}, for {:.0f} s.\n", route.remote.text(),
                 to_seconds(message.time));
      std::fflush(stdout);
    }
    message.kind = Kind::kEcho;
    message.time = now - start;
    for (size_t back = 0; back < RecordMessage::kHistory; ++back)
      message.arrived[back] =
          arrivals.contains(int64_t{message.number} - static_cast<int64_t>(back));
    socket.send(message, {route.remote, route.local});
  }
  fmt::print("The recording's time is over.\n");
  return 0;
}

}  // namespace fectun::cli
