// Lets a frozen daemon's calls go: packets are diverted only while its heartbeats keep coming.
#pragma once

#include "tunnel/linux/nft/batch.h"

namespace fectun {

// What a heartbeat renews the lease for. The long term lets an idle daemon sleep.
enum class Term : uint8_t { kShort = 1, kLong = 2 };

class Lease {
 public:
  static constexpr Duration kShortTerm = 300ms;
  static constexpr Duration kLongTerm = 1300ms;

  // `common` is a field that has one value in heartbeats and in all packets to be diverted.
  explicit constexpr Lease(const nft::Field& common) : common_(common) {}

  // It starts out held, so that a new table leaves no gap before the next heartbeat.
  void define(nft::Batch& batch, uint8_t value) const {
    batch.add_set(kSet, {common_}, {.size = 64, .timeout = kLongTerm});
    batch.add_element(kSet, {value});
  }
  // For a chain that only heartbeats reach. Their byte `term` says for how long.
  void add_renewal(nft::Batch& batch, const std::string& chain, const nft::Field& term) const {
    for (const Term each : {Term::kShort, Term::kLong}) {
      batch.add_rule(
          chain, nft::Rule()
                     .is(term, {static_cast<uint8_t>(each)})
                     .remember_for({common_}, kSet, each == Term::kShort ? kShortTerm : kLongTerm));
    }
  }
  nft::Rule if_held() const { return nft::Rule().in({common_}, kSet); }
  nft::Rule& and_lapsed(nft::Rule& rule) const { return rule.not_in({common_}, kSet); }

 private:
  static constexpr const char* kSet = "lease";

  nft::Field common_;
};

}  // namespace fectun
