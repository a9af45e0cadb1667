#include "cli/record/caller.h"

#include <fmt/core.h>
#include <net/if.h>
#include <poll.h>

#include "tunnel/crypto/keys.h"

namespace fectun::cli {
namespace {

using Kind = RecordMessage::Kind;

constexpr size_t kGreetings = 20;
constexpr Duration kGreetingInterval = 250ms;
constexpr int64_t kMostTailSlots = 5s / sim::kSlot;
constexpr Duration kLongestCatchUp = 100ms;
constexpr int kFarewells = 5;

std::string why_silent(const Caller::Link& link, bool others_answer) {
  if (link.send_error != 0)
    return fmt::format("cannot send there: {}", error_text(link.send_error));
  if (others_answer) {
    return "that link needs an address and a default route of its own, and "
           "net.ipv4.conf.all.rp_filter must not be 1";
  }
  return "check that `fectun record --listen` runs there, that the code is the one that it "
         "printed, and that the firewalls let that UDP port through";
}

}  // namespace

Caller::Caller(std::span<const std::string> devices, const Code& code)
    : id_(random_number(system_random)) {
  // A socket for each, so that packets which wait on a dead link leave room for the other's.
  for (const std::string& device : devices) links_.push_back({device, RecordSocket(0, code)});
}

void Caller::greet(std::span<const Endpoint> addresses) {
  const auto has_answer = [](const Link& link) { return link.remote.has_value(); };
  for (size_t tries = 0; tries < kGreetings; ++tries, ++next_number_) {
    if (std::ranges::all_of(links_, has_answer)) return;
    for (Link& link : links_) {
      if (!link.remote) send(link, addresses[tries % addresses.size()], Kind::kGreeting);
    }
    listen_until(boot_clock() + kGreetingInterval);
  }
  const auto silent = std::ranges::find_if_not(links_, has_answer);
  if (silent == links_.end()) return;
  throw UserError(fmt::format("no answer from {}{}; {}", addresses.front().text(),
                              silent->device.empty() ? "" : " by " + quote(silent->device),
                              why_silent(*silent, std::ranges::any_of(links_, has_answer))));
}

void Caller::record(Duration length, const std::function<bool(double)>& goes_on) {
  first_probe_ = next_number_;
  next_slot_ = boot_clock();
  const int64_t wanted = length / sim::kSlot;
  int64_t slots = 0;
  for (; slots < wanted && goes_on(static_cast<double>(slots) / static_cast<double>(wanted));
       ++slots)
    probe_all((wanted - slots) * sim::kSlot);
  // Later echoes tell what became of the last probes.
  const auto is_settled = [&](const Link& link) { return link.last_echo >= slots; };
  for (int64_t tail = 0; tail < kMostTailSlots && !std::ranges::all_of(links_, is_settled); ++tail)
    probe_all({});
  for (int farewell = 0; farewell < kFarewells; ++farewell, ++next_number_) {
    for (Link& link : links_) send(link, link.remote.value_or(Endpoint{}), Kind::kFarewell);
    listen_until(boot_clock() + 2 * sim::kSlot);
  }
  for (Link& link : links_) link.log.resize(slots);
}

void Caller::send(Link& link, const Endpoint& remote, Kind kind, Duration time) {
  // By name each time, since a modem comes back as a new device.
  const uint32_t device = link.device.empty() ? 0 : if_nametoindex(link.device.c_str());
  const RecordMessage message{kind, static_cast<uint8_t>(&link - links_.data()), id_, next_number_,
                              time};
  link.send_error = device == 0 && !link.device.empty()
                        ? ENODEV
                        : link.socket.send(message, {remote, {}, device});
}

void Caller::probe_all(Duration left) {
  for (Link& link : links_) {
    link.log.push_back({boot_clock().time_since_epoch()});
    send(link, link.remote.value_or(Endpoint{}), Kind::kProbe, left);
  }
  ++next_number_;
  // Time that this host spent stopped or asleep is left out, and not made up for in a burst.
  next_slot_ = std::max(next_slot_ + sim::kSlot, boot_clock() - kLongestCatchUp);
  listen_until(next_slot_);
}

void Caller::listen_until(Time end) {
  std::vector<pollfd> sockets(links_.size());
  std::ranges::transform(links_, sockets.begin(),
                         [](const Link& link) { return pollfd{link.socket.fd(), POLLIN, 0}; });
  do {
    const Duration wait = std::max(end - boot_clock(), 0us);
    const timespec limit{wait / 1s, wait % 1s / 1ns};
    if (ppoll(sockets.data(), sockets.size(), &limit, nullptr) <= 0) continue;
    for (size_t index = 0; index < links_.size(); ++index) {
      if (sockets[index].revents != 0) take_echo(links_[index]);
    }
  } while (boot_clock() < end);
}

void Caller::take_echo(Link& link) {
  const auto received = link.socket.receive();
  if (!received) return;
  const auto& [echo, route] = *received;
  if (echo.kind != Kind::kEcho || echo.caller != id_ || echo.link != &link - links_.data()) return;
  if (!link.remote) link.remote = route.remote;
  const int64_t slot = int64_t{echo.number} - first_probe_;
  if (slot < 0 || slot >= std::ssize(link.log) || link.log[slot].returned) return;
  link.log[slot].returned = boot_clock().time_since_epoch();
  link.log[slot].far_time = echo.time;
  link.last_echo = std::max(link.last_echo, slot);
  for (int64_t back = 0; back <= std::min<int64_t>(slot, RecordMessage::kHistory - 1); ++back)
    link.log[slot - back].arrived |= echo.arrived[back];
}

}  // namespace fectun::cli
