// The kernel diverts packets only while the daemon keeps renewing a short lease, so the calls of a
// frozen daemon go directly.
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
  void define(nft::Batch& batch, const nft::Value& value) const {
    batch.add_set(kSet, {common_}, {.size = 64, .timeout = kLongTerm});
    batch.add_element(kSet, value);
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

// When to renew the leases, and for how long: briefly and often while there are calls, so that a
// freeze costs them little.
class Heartbeats {
 public:
  void on_call_packet(Time now) {
    // A long lease must not outlast the start of a call.
    if (term_ == Term::kLong) last_ = kLongAgo;
    last_packet_ = now;
  }

  // The term of one to send now. It comes early if the loop is awake, which saves a wake-up.
  std::optional<Term> due(Time now) {
    if (now < next() - gap() / kEarlyShare) return std::nullopt;
    last_ = now;
    return term_ = now < last_packet_ + kCallMemory ? Term::kShort : Term::kLong;
  }
  Time next() const { return last_ + gap(); }

 private:
  // Longer than a pause in speech.
  static constexpr Duration kCallMemory = 10s;
  static constexpr int kEarlyShare = 3;

  // Two in a row may be late within a short lease, and one within a long one.
  Duration gap() const {
    return term_ == Term::kShort ? Lease::kShortTerm * 3 / 10 : Lease::kLongTerm * 6 / 13;
  }

  Term term_ = Term::kLong;
  Time last_ = kLongAgo;
  Time last_packet_ = kLongAgo;
};

}  // namespace fectun
