#include "tunnel/engine/session/dialer.h"

namespace fectun {

std::vector<Destination> Dialer::list(const std::vector<HostPort>& endpoints) {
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

std::optional<Route> Dialer::next_route(const LocalLinks& links, const Route& last, Time now) {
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

}  // namespace fectun
