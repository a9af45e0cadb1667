#include "tunnel/crypto/noise.h"

#include <sodium.h>

namespace fectun::noise {
namespace {

// Exactly one hash long, so it is the first hash as it stands.
constexpr std::string_view kProtocolName = "Noise_IK_25519_ChaChaPoly_SHA256";

std::array<uint8_t, 12> encode_nonce(uint64_t nonce) {
  std::array<uint8_t, 12> bytes{};
  for (size_t i = 4; i < bytes.size(); ++i, nonce >>= 8) bytes[i] = static_cast<uint8_t>(nonce);
  return bytes;
}

Secret hmac(const Secret& key, Bytes first, Bytes second = {}) {
  crypto_auth_hmacsha256_state state;
  crypto_auth_hmacsha256_init(&state, key.data(), key.size());
  crypto_auth_hmacsha256_update(&state, first.data(), first.size());
  crypto_auth_hmacsha256_update(&state, second.data(), second.size());
  Secret out;
  crypto_auth_hmacsha256_final(&state, out.data());
  sodium_memzero(&state, sizeof state);
  return out;
}

// Section 4.3. Debian 12's libsodium has HMAC but no HKDF.
std::pair<Secret, Secret> hkdf(const Secret& chaining_key, Bytes input) {
  const Secret key = hmac(chaining_key, input);
  const Secret first = hmac(key, std::array<uint8_t, 1>{1});
  return {first, hmac(key, first, std::array<uint8_t, 1>{2})};
}

}  // namespace

void seal(const Secret& key, uint64_t nonce, Bytes associated, MutableBytes message) {
  crypto_aead_chacha20poly1305_ietf_encrypt(
      message.data(), nullptr, message.data(), message.size() - kTagSize, associated.data(),
      associated.size(), nullptr, encode_nonce(nonce).data(), key.data());
}

std::optional<Bytes> open(const Secret& key, uint64_t nonce, Bytes associated, Bytes message,
                          MutableBytes out) {
  if (message.size() < kTagSize || message.size() - kTagSize > out.size() ||
      crypto_aead_chacha20poly1305_ietf_decrypt(
          out.data(), nullptr, nullptr, message.data(), message.size(), associated.data(),
          associated.size(), encode_nonce(nonce).data(), key.data()) != 0) {
    return std::nullopt;
  }
  return out.first(message.size() - kTagSize);
}

Handshake::Handshake(Bytes prologue, const KeyPair& own, const PublicKey& responder, bool initiator)
    : initiator_(initiator), own_(own.secret), own_public_(own.public_key) {
  if (initiator) remote_ = responder;
  std::ranges::copy(kProtocolName, hash_.begin());
  std::ranges::copy(hash_, chaining_key_.begin());
  mix_hash(prologue);
  mix_hash(responder);
}

Handshake Handshake::initiator(Bytes prologue, const KeyPair& own, const PublicKey& responder) {
  return {prologue, own, responder, true};
}

Handshake Handshake::responder(Bytes prologue, const KeyPair& own) {
  return {prologue, own, own.public_key, false};
}

std::optional<Handshake::Message> Handshake::write_initiation(const KeyPair& ephemeral,
                                                              Bytes payload) {
  Message message = write_ephemeral(ephemeral);
  if (!mix_shared_secret(ephemeral_, remote_)) return std::nullopt;
  encrypt_and_hash(own_public_, message);
  if (!mix_shared_secret(own_, remote_)) return std::nullopt;
  encrypt_and_hash(payload, message);
  return message;
}

std::optional<Handshake::Message> Handshake::read_initiation(Bytes message) {
  Reader reader(message);
  read_ephemeral(reader);
  const Bytes sealed_key = reader.take(remote_.size() + kTagSize);
  if (!reader.ok() || !mix_shared_secret(own_, remote_ephemeral_)) return std::nullopt;
  const std::optional<Message> key = decrypt_and_hash(sealed_key);
  if (!key) return std::nullopt;
  std::ranges::copy(*key, remote_.begin());
  if (!mix_shared_secret(own_, remote_)) return std::nullopt;
  return decrypt_and_hash(reader.rest());
}

std::optional<Handshake::Message> Handshake::write_response(const KeyPair& ephemeral,
                                                            Bytes payload) {
  Message message = write_ephemeral(ephemeral);
  if (!mix_shared_secret(ephemeral_, remote_ephemeral_) ||
      !mix_shared_secret(ephemeral_, remote_)) {
    return std::nullopt;
  }
  encrypt_and_hash(payload, message);
  return message;
}

std::optional<Handshake::Message> Handshake::read_response(Bytes message) {
  Reader reader(message);
  read_ephemeral(reader);
  if (!reader.ok() || !mix_shared_secret(ephemeral_, remote_ephemeral_) ||
      !mix_shared_secret(own_, remote_ephemeral_)) {
    return std::nullopt;
  }
  return decrypt_and_hash(reader.rest());
}

TransportKeys Handshake::split() const {
  const auto [first, second] = hkdf(chaining_key_, {});
  return initiator_ ? TransportKeys{first, second} : TransportKeys{second, first};
}

void Handshake::mix_hash(Bytes data) {
  crypto_hash_sha256_state state;
  crypto_hash_sha256_init(&state);
  crypto_hash_sha256_update(&state, hash_.data(), hash_.size());
  crypto_hash_sha256_update(&state, data.data(), data.size());
  crypto_hash_sha256_final(&state, hash_.data());
}

bool Handshake::mix_shared_secret(const Secret& secret, const PublicKey& public_key) {
  Secret shared;
  if (crypto_scalarmult(shared.data(), secret.data(), public_key.data()) != 0) return false;
  std::tie(chaining_key_, key_) = hkdf(chaining_key_, shared);
  return true;
}

Handshake::Message Handshake::write_ephemeral(const KeyPair& ephemeral) {
  ephemeral_ = ephemeral.secret;
  mix_hash(ephemeral.public_key);
  return {ephemeral.public_key.begin(), ephemeral.public_key.end()};
}

void Handshake::read_ephemeral(Reader& message) {
  message.copy_to(remote_ephemeral_);
  mix_hash(remote_ephemeral_);
}

// In IK each handshake key encrypts once, so its nonce is always zero.
void Handshake::encrypt_and_hash(Bytes plaintext, Message& out) {
  out.insert(out.end(), plaintext.begin(), plaintext.end());
  out.resize(out.size() + kTagSize);
  const MutableBytes sealed = MutableBytes(out).last(plaintext.size() + kTagSize);
  seal(key_, 0, hash_, sealed);
  mix_hash(sealed);
}

std::optional<Handshake::Message> Handshake::decrypt_and_hash(Bytes ciphertext) {
  Message plaintext(ciphertext.size());
  const std::optional<Bytes> opened = open(key_, 0, hash_, ciphertext, plaintext);
  if (!opened) return std::nullopt;
  plaintext.resize(opened->size());
  mix_hash(ciphertext);
  return plaintext;
}

}  // namespace fectun::noise
