#include "tunnel/crypto/keys.h"

#include <sodium.h>

#include <random>
#include <stdexcept>

namespace fectun {
namespace {

// All use of libsodium starts with a key or with randomness. Until this has run, it would use its
// slow reference code.
void initialize_sodium() {
  static const int result = sodium_init();
  if (result < 0) throw std::runtime_error("libsodium failed to start");
}

}  // namespace

Secret::~Secret() {
  sodium_memzero(data(), size());
}

KeyPair KeyPair::from_secret(const Secret& secret) {
  initialize_sodium();
  KeyPair pair{secret};
  crypto_scalarmult_base(pair.public_key.data(), secret.data());
  return pair;
}

void system_random(MutableBytes out) {
  initialize_sodium();
  randombytes_buf(out.data(), out.size());
}

RandomSource seeded_random(uint64_t seed) {
  return [generator = std::mt19937_64(seed)](MutableBytes out) mutable {
    for (uint8_t& byte : out) byte = static_cast<uint8_t>(generator());
  };
}

uint64_t random_number(const RandomSource& random) {
  std::array<uint8_t, 8> bytes{};
  random(bytes);
  return Reader(bytes).u64();
}

KeyPair generate_key_pair(const RandomSource& random) {
  Secret secret;
  random(secret);
  // Clamped as RFC 7748 says, so that the text form is one that `wg` would write too.
  secret[0] &= 248;
  secret[31] = (secret[31] & 127) | 64;
  return KeyPair::from_secret(secret);
}

std::string encode_key(const std::array<uint8_t, 32>& key) {
  std::array<char, sodium_base64_ENCODED_LEN(32U, sodium_base64_VARIANT_ORIGINAL)> text{};
  return sodium_bin2base64(text.data(), text.size(), key.data(), key.size(),
                           sodium_base64_VARIANT_ORIGINAL);
}

std::optional<Secret> decode_key(std::string_view saved) {
  // Base64 is ASCII, so this reads it in any encoding, and with any blanks or byte-order mark.
  std::string text;
  std::ranges::copy_if(saved, std::back_inserter(text),
                       [](uint8_t byte) { return byte > ' ' && byte < 0x80; });
  Secret key;
  size_t size = 0;
  if (text.empty() ||
      sodium_base642bin(key.data(), key.size(), text.data(), text.size(), nullptr, &size, nullptr,
                        sodium_base64_VARIANT_ORIGINAL) != 0 ||
      size != key.size()) {
    return std::nullopt;
  }
  return key;
}

}  // namespace fectun
