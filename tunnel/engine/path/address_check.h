// Keeps an address from getting more bytes than it sent, until the peer is shown to receive there.
#pragma once

#include <optional>

#include "tunnel/base/address.h"

namespace fectun {

// Anyone who sees a datagram can send it on from another's address (RFC 9000, 9.3).
class AddressCheck {
 public:
  AddressCheck(const std::optional<Route>& fallback, uint32_t token)
      : fallback_(fallback), token_(token) {}

  // The last address that was valid, which gets what the new one may not.
  const std::optional<Route>& fallback() const { return fallback_; }
  uint32_t token() const { return token_; }

  void on_received(size_t size) { credit_ += size; }
  bool allows(size_t size) const { return size <= credit_; }
  void on_sent(size_t size) { credit_ -= size; }

 private:
  std::optional<Route> fallback_;
  uint32_t token_;
  size_t credit_ = 0;
};

}  // namespace fectun
