#include "tunnel/base/address.h"

#include <arpa/inet.h>
#include <fmt/core.h>

namespace fectun {

Address Address::from_bytes(Bytes bytes) {
  Address address;
  if (bytes.size() == 4) address.octets[10] = address.octets[11] = 0xff;
  std::copy_backward(bytes.begin(), bytes.end(), address.octets.end());
  return address;
}

std::optional<Address> Address::parse(const std::string& text) {
  if (text.find('\0') != std::string::npos) return std::nullopt;
  std::array<uint8_t, 16> bytes{};
  if (inet_pton(AF_INET, text.c_str(), bytes.data()) == 1) return from_bytes(Bytes(bytes).first(4));
  if (inet_pton(AF_INET6, text.c_str(), bytes.data()) == 1) return from_bytes(bytes);
  return std::nullopt;
}

bool Address::is_remote_unicast() const {
  const uint8_t first = bytes()[0];
  if (is_v4()) return first != 0 && first != 127 && first < 224;
  return first != 0xff && std::any_of(octets.begin(), octets.end() - 1, std::identity{});
}

bool Address::is_private() const {
  const Bytes own = bytes();
  if (!is_v4()) return (own[0] & 0xfe) == 0xfc;
  return own[0] == 10 || (own[0] == 172 && own[1] >> 4 == 1) || (own[0] == 192 && own[1] == 168) ||
         (own[0] == 100 && own[1] >> 6 == 1);
}

std::span<const Network> non_public_networks() {
  static const std::vector<Network> networks = [] {
    // Azure serves its own machines at 168.63.129.16.
    constexpr auto kTexts = std::to_array<std::pair<const char*, int>>({{"0.0.0.0", 8},
                                                                        {"10.0.0.0", 8},
                                                                        {"100.64.0.0", 10},
                                                                        {"127.0.0.0", 8},
                                                                        {"168.63.129.16", 32},
                                                                        {"169.254.0.0", 16},
                                                                        {"172.16.0.0", 12},
                                                                        {"192.0.0.0", 24},
                                                                        {"192.88.99.0", 24},
                                                                        {"192.168.0.0", 16},
                                                                        {"224.0.0.0", 3},
                                                                        {"::", 10},
                                                                        {"64:ff9b:1::", 48},
                                                                        {"100::", 8},
                                                                        {"2001::", 32},
                                                                        {"2002::", 16},
                                                                        {"4000::", 2},
                                                                        {"8000::", 1}});
    std::vector<Network> parsed;
    parsed.reserve(kTexts.size());
    for (const auto& [text, prefix] : kTexts) parsed.push_back({*Address::parse(text), prefix});
    return parsed;
  }();
  return networks;
}

bool Address::is_public() const {
  const bool is_global = is_v4() || octets[0] >> 5 == 1;
  // ISATAP's addresses end in 5efe and an IPv4 address.
  const bool is_isatap = !is_v4() && (octets[8] & 0xfc) == 0 && octets[9] == 0 &&
                         octets[10] == 0x5e && octets[11] == 0xfe;
  return is_global && !is_isatap &&
         std::ranges::none_of(non_public_networks(),
                              [&](const Network& each) { return each.contains(*this); });
}

std::optional<Address> Address::behind_nat64() const {
  constexpr std::array<uint8_t, 12> kPrefix{0, 0x64, 0xff, 0x9b};
  if (!std::equal(kPrefix.begin(), kPrefix.end(), octets.begin())) return std::nullopt;
  return from_bytes(Bytes(octets).last(4));
}

std::string Address::text() const {
  std::array<char, INET6_ADDRSTRLEN> buffer{};
  return inet_ntop(is_v4() ? AF_INET : AF_INET6, bytes().data(), buffer.data(), buffer.size());
}

std::string Endpoint::text() const {
  return address.is_v4() ? fmt::format("{}:{}", address.text(), port)
                         : fmt::format("[{}]:{}", address.text(), port);
}

Network Network::masked() const {
  Network network = *this;
  int kept = prefix + 128 - address.bits();
  for (uint8_t& octet : network.address.octets) {
    octet &= 0xff00 >> std::clamp(kept, 0, 8);
    kept -= 8;
  }
  return network;
}

bool Network::contains(const Address& other) const {
  if (other.is_v4() != address.is_v4()) return false;
  const int bits = prefix + 128 - address.bits();
  const size_t whole = bits / 8;
  return std::memcmp(other.octets.data(), address.octets.data(), whole) == 0 &&
         (bits % 8 == 0 || (other.octets[whole] ^ address.octets[whole]) >> (8 - bits % 8) == 0);
}

std::string Network::text() const {
  return fmt::format("{}/{}", address.text(), prefix);
}

}  // namespace fectun
