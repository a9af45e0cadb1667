// Where a relay may send for its peers, and whom it may hear.
#pragma once

#include <algorithm>

#include "tunnel/engine/host/host_survey.h"
#include "tunnel/policy/roster.h"

namespace fectun {

class DestinationFilter {
 public:
  enum class Reach : uint8_t {
    kOpen,
    kOwn,  // One of this host's addresses, at which only the relay's own ports may be reached.
    kShut,
  };

  DestinationFilter(const CurrentRoster& roster, const HostSurvey& host)
      : roster_(roster), host_(host) {}

  // The address at which the peer says that it finds this host.
  void set_dialled(const Address& address) { dialled_ = address; }

  // One of this host's addresses, as it is seen from beyond a NAT.
  Address as_seen(const Address& own) const {
    const auto fits = [&](const Address& address) {
      return address.is_public() && address.is_v4() == own.is_v4();
    };
    if (own.is_public()) return own;
    if (fits(dialled_)) return dialled_;
    for (const auto& [name, endpoints] : host_.named) {
      const auto found = std::ranges::find_if(endpoints, fits, &Endpoint::address);
      if (found != endpoints.end()) return found->address;
    }
    return own;
  }

  Reach judge(const Address& address) const {
    // A translator would deliver it to that address.
    if (const std::optional<Address> inner = address.behind_nat64())
      return inner->is_public() && !is_own(*inner) ? Reach::kOpen : Reach::kShut;
    static const Network kLinkLocal{*Address::parse("169.254.0.0"), 16};
    if (!address.is_remote_unicast() || address.is_link_local() || kLinkLocal.contains(address))
      return Reach::kShut;
    const bool is_ours = is_own(address);
    // A wide network does not open this host's own services by accident.
    const auto opens = [&](const Network& network) {
      return is_ours ? network == Network::host(address) : network.contains(address);
    };
    if (std::ranges::any_of(roster_->policy().relay->networks, opens)) return Reach::kOpen;
    if (is_ours) return Reach::kOwn;
    return address.is_public() ? Reach::kOpen : Reach::kShut;
  }

  bool is_own(const Address& address) const { return address == dialled_ || host_.owns(address); }

 private:
  const CurrentRoster& roster_;
  const HostSurvey& host_;
  Address dialled_;
};

}  // namespace fectun
