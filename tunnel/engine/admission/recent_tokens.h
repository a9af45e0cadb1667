// What is known of the latest probes, by token: bounded in both age and number.
#pragma once

#include <tsl/robin_map.h>

#include "estimator/time.h"
#include "tunnel/base/ring_queue.h"
#include "tunnel/wire/probe.h"

namespace fectun {

template <typename Value>
class RecentTokens {
 public:
  explicit RecentTokens(uint64_t hash_seed) : values_(0, Hash{hash_seed | 1}) {}

  // Null if it is unknown, or too old.
  Value* find(wire::Token token, Time now) {
    forget(now);
    const auto found = values_.find(token);
    return found == values_.end() ? nullptr : &found.value();
  }

  Value& find_or_add(wire::Token token, Time now) {
    if (Value* known = find(token, now)) return *known;
    order_.push_back({now, token});
    return values_[token];
  }

  void clear() {
    values_.clear();
    order_.clear();
  }

 private:
  // Longer than any round trip that a call can bear.
  static constexpr Duration kLifetime = 3s;
  static constexpr size_t kMost = 8192;

  // Seeded, since a peer chooses its tokens.
  struct Hash {
    uint64_t factor;
    size_t operator()(wire::Token token) const { return token * factor >> 32; }
  };

  void forget(Time now) {
    for (; order_.size() > kMost || (!order_.empty() && order_.front().first + kLifetime < now);
         order_.pop_front())
      values_.erase(order_.front().second);
  }

  tsl::robin_map<wire::Token, Value, Hash> values_;
  RingQueue<std::pair<Time, wire::Token>> order_;
};

}  // namespace fectun
