// Lets a frozen daemon's calls go: packets are diverted only while its heartbeats keep coming.
#pragma once

#include "tunnel/linux/nft/batch.h"

namespace fectun {

class Lease {
 public:
  // `common` is a field that has one value in heartbeats and in all packets to be diverted.
  explicit constexpr Lease(const nft::Field& common) : common_(common) {}

  // It starts out held, so that a new table leaves no gap before the next heartbeat.
  void define(nft::Batch& batch, uint8_t value) const {
    batch.add_set(kSet, {common_}, {.size = 64, .timeout = kTerm});
    batch.add_element(kSet, {value});
  }
  nft::Rule& renew(nft::Rule& rule) const { return rule.remember({common_}, kSet); }
  nft::Rule if_held() const { return nft::Rule().in({common_}, kSet); }
  nft::Rule if_lapsed() const { return nft::Rule().not_in({common_}, kSet); }

 private:
  static constexpr const char* kSet = "lease";
  // Heartbeats come twice a second, and one may be late.
  static constexpr Duration kTerm = 1300ms;

  nft::Field common_;
};

}  // namespace fectun
