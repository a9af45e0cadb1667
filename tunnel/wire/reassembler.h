// Joins the pieces of datagrams, in bounded memory.
#pragma once

#include <optional>
#include <vector>

#include "estimator/time.h"
#include "tunnel/base/address.h"

namespace fectun::wire {

class Reassembler {
 public:
  static constexpr size_t kMaxPending = 64;
  static constexpr size_t kMaxSize = 65535;
  static constexpr size_t kMaxPieces = 256;
  static constexpr Duration kTimeout = 3s;

  struct Fragment {
    FlowKey flow;
    uint64_t datagram = 0;  // tells apart the datagrams of `flow`
    size_t offset = 0;
    bool last = false;
    Bytes bytes;
  };

  // The whole datagram, if this completes it. It stays valid until the next call.
  std::optional<Bytes> add(const Fragment& fragment, Time now);

  // How many pieces that datagram had.
  size_t pieces_joined() const { return pieces_joined_; }
  // Incomplete datagrams that had to make room for others.
  uint64_t evictions() const { return evictions_; }

 private:
  struct Pending {
    FlowKey flow;
    uint64_t datagram = 0;
    Time started = kLongAgo;
    size_t received = 0;
    std::optional<size_t> total;
    std::vector<std::pair<size_t, size_t>> ranges;
    std::vector<uint8_t> bytes;
  };

  Pending& find_or_start(const Fragment& fragment, Time now);

  std::vector<Pending> pending_;
  size_t pieces_joined_ = 0;
  uint64_t evictions_ = 0;
};

}  // namespace fectun::wire
