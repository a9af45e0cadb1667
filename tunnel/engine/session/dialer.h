// Where to dial a peer that is not up: at each of its addresses in turn, by each of our links.
#pragma once

#include "tunnel/engine/path/paths.h"

namespace fectun {

class Dialer {
 public:
  void set_addresses(const HostPort& endpoint, std::vector<Endpoint> addresses) {
    resolved_[endpoint] = std::move(addresses);
  }
  bool knows(const HostPort& endpoint) const { return resolved_.contains(endpoint); }
  // Forgets endpoints that are not among these. Call it after set_addresses() too.
  std::vector<Destination> list(const std::vector<HostPort>& endpoints);
  const std::vector<Endpoint>& addresses() const { return addresses_; }

  // `last` is where the peer was. Nothing if only a metered link is left, and it is too soon.
  std::optional<Route> next_route(const LocalLinks& links, const Route& last, Time now);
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

}  // namespace fectun
