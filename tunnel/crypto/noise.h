// Noise_IK_25519_ChaChaPoly_SHA256 (revision 34 of the Noise specification) on libsodium.
//
//   <- s
//   -> e, es, s, ss
//   <- e, ee, se
#pragma once

#include <optional>
#include <vector>

#include "tunnel/crypto/keys.h"

namespace fectun::noise {

inline constexpr size_t kTagSize = 16;

// Encrypts all of `message` but its last kTagSize bytes in place, and puts the tag there.
void seal(const Secret& key, uint64_t nonce, Bytes associated, MutableBytes message);

// The plaintext, written to `out`; nothing if the message is not authentic or does not fit.
std::optional<Bytes> open(const Secret& key, uint64_t nonce, Bytes associated, Bytes message,
                          MutableBytes out);

struct TransportKeys {
  Secret send;
  Secret receive;
};

// A failed step leaves the state unusable: try untrusted input on a copy.
class Handshake {
 public:
  using Message = std::vector<uint8_t>;

  static Handshake initiator(Bytes prologue, const KeyPair& own, const PublicKey& responder);
  static Handshake responder(Bytes prologue, const KeyPair& own);

  // Each gives nothing if a key is of low order or a tag is wrong. Readers return the payload.
  std::optional<Message> write_initiation(const KeyPair& ephemeral, Bytes payload);
  std::optional<Message> read_initiation(Bytes message);
  std::optional<Message> write_response(const KeyPair& ephemeral, Bytes payload);
  std::optional<Message> read_response(Bytes message);

  TransportKeys split() const;
  const PublicKey& remote_key() const { return remote_; }
  Bytes hash() const { return hash_; }

 private:
  Handshake(Bytes prologue, const KeyPair& own, const PublicKey& responder, bool initiator);

  void mix_hash(Bytes data);
  bool mix_shared_secret(const Secret& secret, const PublicKey& public_key);
  Message write_ephemeral(const KeyPair& ephemeral);
  void read_ephemeral(Reader& message);
  void encrypt_and_hash(Bytes plaintext, Message& out);
  std::optional<Message> decrypt_and_hash(Bytes ciphertext);

  bool initiator_;
  Secret own_;
  PublicKey own_public_;
  Secret ephemeral_;
  PublicKey remote_{};
  PublicKey remote_ephemeral_{};
  Secret chaining_key_;
  Secret key_;
  std::array<uint8_t, 32> hash_{};
};

}  // namespace fectun::noise
