// Curve25519 keys, their text form, and where randomness comes from.
#pragma once

#include <array>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "tunnel/base/bytes.h"

namespace fectun {

using PublicKey = std::array<uint8_t, 32>;

// 32 bytes that are wiped when they go out of scope.
struct Secret : std::array<uint8_t, 32> {
  Secret() : std::array<uint8_t, 32>{} {}
  Secret(const Secret&) = default;
  Secret& operator=(const Secret&) = default;
  ~Secret();
};

struct KeyPair {
  Secret secret;
  PublicKey public_key{};

  static KeyPair from_secret(const Secret& secret);
};

// Fills its argument. Simulations pass a seeded one.
using RandomSource = std::function<void(MutableBytes)>;
void system_random(MutableBytes out);
RandomSource seeded_random(uint64_t seed);
uint64_t random_number(const RandomSource& random);

KeyPair generate_key_pair(const RandomSource& random);

std::string encode_key(const std::array<uint8_t, 32>& key);
// Base64 of exactly 32 bytes, with any blanks around it.
std::optional<Secret> decode_key(std::string_view saved);

}  // namespace fectun
