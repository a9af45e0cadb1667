// Where to dial a peer.
#pragma once

#include "tunnel/engine/path/paths.h"

namespace fectun {

// For a peer that is not up: at each of its addresses in turn, by each of our links.
class Dialer {
 public:
  void set_addresses(const HostPort& endpoint, std::vector<Endpoint> addresses) {
    resolved_[endpoint] = std::move(addresses);
  }
  bool knows(const HostPort& endpoint) const { return resolved_.contains(endpoint); }
  // Forgets endpoints that are not among these. Call it after set_addresses() too.
  std::vector<Destination> list(const std::vector<HostPort>& endpoints) {
    std::erase_if(resolved_,
                  [&](const auto& each) { return std::ranges::count(endpoints, each.first) == 0; });
    std::vector<Destination> destinations;
    addresses_.clear();
    for (const HostPort& endpoint : endpoints) {
      if (!knows(endpoint) || resolved_[endpoint].empty()) continue;
      std::ranges::copy(destinations.emplace_back(resolved_[endpoint]),
                        std::back_inserter(addresses_));
    }
    return destinations;
  }

  const std::vector<Endpoint>& addresses() const { return addresses_; }

  // `last` is where the peer was. Nothing if only a metered link is left, and it is too soon.
  std::optional<Route> next_route(const LocalLinks& links, const Route& last, Time now) {
    if (addresses_.empty() && last.remote.port == 0) return std::nullopt;
    if (dialling_since_ == kNever) {
      dialling_since_ = now;
      next_metered_ = kLongAgo;
      was_metered_ = true;
    }
    std::vector<Route> unmetered;
    std::vector<Route> metered;
    for (const Endpoint& remote : addresses_.empty() ? std::vector{last.remote} : addresses_) {
      for (const wire::LinkIndex index : links.reaching(remote.address)) {
        const LocalLink& link = *links.find(index);
        (link.metered ? metered : unmetered).push_back({remote, {}, link.index});
      }
    }
    // With no link to use, the kernel may still know a way.
    if (unmetered.empty() && metered.empty())
      return addresses_.empty() ? last : Route{addresses_[turn_++ % addresses_.size()], {}};

    was_metered_ = !metered.empty() && now >= next_metered_ && (!was_metered_ || unmetered.empty());
    if (was_metered_) {
      // A handshake costs twice what a ping and its ack do.
      next_metered_ = now + 2 * PingSchedule::metered_gap(now - dialling_since_);
      return metered[metered_turn_++ % metered.size()];
    }
    return unmetered.empty() ? std::nullopt : std::optional(unmetered[turn_++ % unmetered.size()]);
  }

  void on_answered() { dialling_since_ = kNever; }

 private:
  std::map<HostPort, std::vector<Endpoint>> resolved_;
  std::vector<Endpoint> addresses_;  // all of those, in the policy's order
  size_t turn_ = 0;
  size_t metered_turn_ = 0;
  Time dialling_since_ = kNever;
  Time next_metered_ = kLongAgo;
  bool was_metered_ = true;
};

// Dials a peer's configured address again after the peer has moved away from it. If it is one of
// two gateways, the other now has that address, and the calls with it.
class Redial {
 public:
  void on_leaving(Time now) { left_ = now; }
  void on_handshake() { left_ = kNever; }
  bool has_left() const { return left_ != kNever; }
  // It is dialled for a few seconds, and after that only while calls miss the peer where it is now.
  bool is_due(bool calls_miss_peer, Time now) const {
    return has_left() && (calls_miss_peer || now < left_ + kEagerTime);
  }

 private:
  static constexpr Duration kEagerTime = 5s;

  Time left_ = kNever;
};

}  // namespace fectun
