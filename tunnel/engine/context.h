// What the engine lends to all of its peers.
#pragma once

#include "fec/stream_encoder.h"
#include "tunnel/engine/nat_table.h"
#include "tunnel/engine/output.h"
#include "tunnel/policy/policy.h"

namespace fectun {

// Peers share no state but `nat` and `peers_up`, and no packet of a running flow changes those.
struct Context {
  Output& output;
  RandomSource random;
  Policy policy;
  KeyPair identity;
  NatTable nat;
  size_t peers_up = 0;
  fec::StreamEncoder::Scratch scratch{};
};

}  // namespace fectun
