// The frames between a site and its relay. See docs/protocol.md.
#pragma once

#include <algorithm>
#include <cmath>

#include "fec/code.h"
#include "tunnel/wire/control_frames.h"
#include "tunnel/wire/ip_packet.h"

namespace fectun::wire {

// Asks whether the peer relays for us.
struct RelayQueryFrame {
  static constexpr uint8_t kType = 17;
  Address dialled;  // behind a NAT, the relay has no other way to know this address of its own

  static void fields(auto& io, auto& frame) { io.address(frame.dialled); }
};

struct RelayOfferFrame {
  static constexpr uint8_t kType = 18;
  bool relays = false;

  static void fields(auto& io, auto& frame) { io.fixed(1, frame.relays); }
};

// What a permit lets the relay hear.
struct Permission {
  SocketId socket = 0;  // 0 for a named network, which all of a provider's sockets hear
  Network network;

  static void fields(auto& io, auto& permission) {
    io.fixed(4, permission.socket);
    io.address(permission.network.address);
    io.fixed(1, permission.network.prefix);
  }
  auto operator<=>(const Permission&) const = default;
};

// Makes or renews a socket's mapping, and says how its replies are to be protected.
struct PermitFrame {
  static constexpr uint8_t kType = 19;
  static constexpr uint16_t kNoCap = 0xffff;
  Permission permission;
  bool is_providers = false;
  Terms terms{};
  uint16_t max_overhead = 0;  // in percent
  uint8_t burst = 0;
  uint8_t random = 0;
  uint8_t idle_minutes = 0;  // since the socket's last packet
  uint32_t max_rate = 0;     // in kbit/s; 0 for the default

  void set_protection(const Protection& protection) {
    terms = Terms::of(protection);
    max_overhead =
        static_cast<uint16_t>(std::min<double>(std::round(100 * protection.max_overhead), kNoCap));
    burst = static_cast<uint8_t>(protection.burst);
    random = static_cast<uint8_t>(protection.random);
    if (protection.max_rate != Protection{}.max_rate)
      max_rate =
          static_cast<uint32_t>(std::clamp<uint64_t>(protection.max_rate / 1000, 1, UINT32_MAX));
  }
  // Within what a policy could say.
  Protection protection() const {
    const int valid_burst = std::clamp<int>(burst, 1, fec::kMaxDelay);
    return {std::min(terms.scheme, Scheme::kAuto),
            std::min(terms.delivery, Delivery::kAuto),
            std::clamp(terms.budget, kMinBudget, kMaxBudget),
            max_overhead == kNoCap ? kUnlimited : max_overhead / 100.0,
            valid_burst,
            std::clamp<int>(random, 1, valid_burst),
            max_rate != 0 ? max_rate * uint64_t{1000} : Protection{}.max_rate};
  }

  static void fields(auto& io, auto& frame) {
    Permission::fields(io, frame.permission);
    io.fixed(1, frame.is_providers);
    Terms::fields(io, frame.terms);
    io.fixed(2, frame.max_overhead);
    io.fixed(1, frame.burst);
    io.fixed(1, frame.random);
    io.fixed(1, frame.idle_minutes);
    if (io.has_more(frame.max_rate != 0)) io.varint(frame.max_rate);
  }
};

// Answers a permit.
struct MappingFrame {
  static constexpr uint8_t kType = 20;
  Permission permission;
  Verdict verdict{};
  Endpoint outer{};  // what others see of the socket

  static void fields(auto& io, auto& frame) {
    Permission::fields(io, frame.permission);
    io.fixed(1, frame.verdict);
    io.endpoint(frame.outer);
  }
};

// The relay has had this error for a packet that it sent.
struct IcmpFrame {
  static constexpr uint8_t kType = 21;
  SocketId socket = 0;
  Endpoint remote;
  IcmpError error;

  static void fields(auto& io, auto& frame) {
    io.fixed(4, frame.socket);
    io.endpoint(frame.remote);
    io.address(frame.error.reporter);
    io.fixed(1, frame.error.type);
    io.fixed(1, frame.error.code);
    io.fixed(2, frame.error.mtu);
  }
};

}  // namespace fectun::wire
