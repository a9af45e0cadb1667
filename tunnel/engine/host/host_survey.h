// The host's addresses and routes, as far as relaying and monthly limits depend on them.
#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "tunnel/policy/owners.h"
#include "tunnel/policy/policy.h"

namespace fectun {

struct HostSurvey {
  // Those that it receives on.
  Owners own{};
  // Those of `self` in the policy, which a NAT may hide from it.
  std::map<HostPort, std::vector<Endpoint>> named{};
  // Of the default routes that are in use, for IPv4 and IPv6; 0 if there is none.
  std::array<uint32_t, 2> default_devices{};

  uint32_t default_device(const Address& remote) const {
    return default_devices[remote.is_v4() ? 0 : 1];
  }
  bool owns(const Address& address) const {
    return own.find(address) || std::ranges::any_of(named, [&](const auto& each) {
             return std::ranges::count(each.second, address, &Endpoint::address) > 0;
           });
  }
};

}  // namespace fectun
