// IP addresses, endpoints, networks and flows, of either family.
#pragma once

#include <array>
#include <compare>
#include <cstring>
#include <optional>
#include <string>
#include <vector>

#include "tunnel/base/bytes.h"

namespace fectun {

// IPv4 is held in its IPv4-mapped form, as a dual-stack socket reports it.
struct Address {
  std::array<uint8_t, 16> octets{};

  // From 4 or 16 bytes.
  static Address from_bytes(Bytes bytes);
  static std::optional<Address> parse(const std::string& text);

  bool is_v4() const { return std::memcmp(octets.data(), "\0\0\0\0\0\0\0\0\0\0\xff\xff", 12) == 0; }
  Bytes bytes() const { return Bytes(octets).last(is_v4() ? 4 : 16); }
  int bits() const { return is_v4() ? 32 : 128; }
  // Not unspecified, loopback, multicast or broadcast.
  bool is_remote_unicast() const;
  // From a range that the internet does not route, so that a NAT must lie on the way there.
  bool is_private() const;
  // In none of non_public_networks(). Documentation and benchmark ranges count as public.
  bool is_public() const;
  // The IPv4 address that this stands for, in the well-known prefix of RFC 6052.
  std::optional<Address> behind_nat64() const;
  bool is_link_local() const { return octets[0] == 0xfe && (octets[1] & 0xc0) == 0x80; }
  // What IP and UDP add to a payload.
  size_t header_size() const { return is_v4() ? 28 : 48; }
  std::string text() const;

  auto operator<=>(const Address&) const = default;
};

struct Endpoint {
  Address address;
  uint16_t port = 0;

  std::string text() const;
  auto operator<=>(const Endpoint&) const = default;
};

struct Network {
  Address address;
  int prefix = 0;  // within the address's own family

  static Network host(const Address& address) { return {address, address.bits()}; }

  // The same network with the host bits cleared.
  Network masked() const;
  bool contains(const Address& other) const;
  bool contains(const Network& other) const {
    return prefix <= other.prefix && contains(other.address);
  }
  bool overlaps(const Network& other) const { return contains(other) || other.contains(*this); }
  std::string text() const;

  auto operator<=>(const Network&) const = default;
};

// Disjoint. They include the ranges that wrap an IPv4 address, but for NAT64's.
std::span<const Network> non_public_networks();

struct FlowKey {
  Endpoint source;
  Endpoint destination;

  FlowKey reversed() const { return {destination, source}; }
  bool operator==(const FlowKey& other) const {
    return std::memcmp(this, &other, sizeof other) == 0;
  }
  auto operator<=>(const FlowKey&) const = default;
};

// Seeded, so that senders cannot choose keys that collide.
struct FlowKeyHash {
  uint64_t seed = 0;

  size_t operator()(const FlowKey& key) const {
    std::array<uint64_t, 5> words{};
    std::memcpy(words.data(), &key, sizeof key);
    uint64_t hash = seed;
    for (const uint64_t word : words) {
      const auto product = static_cast<__uint128_t>(hash ^ word) * 0x9e3779b97f4a7c15U;
      hash = static_cast<uint64_t>(product) ^ static_cast<uint64_t>(product >> 64);
    }
    return hash;
  }
};
static_assert(std::has_unique_object_representations_v<FlowKey>);

// What fectun carries of an application's datagram.
struct UdpPacket {
  FlowKey key;
  uint8_t tos = 0;  // DSCP and ECN
  uint8_t ttl = 64;
  Bytes payload;
};

// The rest of how a packet looks on a real device.
struct Framing {
  using Hardware = std::array<uint8_t, 12>;  // Ethernet's destination and source

  uint32_t device = 0;
  std::optional<Hardware> hardware{};
  bool dont_fragment = false;
  uint32_t flow_label = 0;
  uint16_t mtu = 0;  // larger packets go as fragments; 0 if unknown

  // Whether the same card sent both.
  bool has_sender_of(const Framing& other) const {
    return hardware && other.hardware &&
           std::memcmp(&(*hardware)[6], &(*other.hardware)[6], 6) == 0;
  }
};

inline constexpr uint8_t kEcnMask = 3;
inline constexpr uint8_t kEcnCapable = 2;
inline constexpr uint8_t kEcnCongested = 3;

// The two ends of a tunnel datagram. With no local address or device, the kernel chooses one.
struct Route {
  Endpoint remote;
  Address local;
  uint32_t device = 0;

  bool operator==(const Route&) const = default;
};

}  // namespace fectun
