// The address by which others are most likely to know this host.
#pragma once

#include <vector>

#include "tunnel/base/address.h"

namespace fectun {

struct OwnAddress {
  Address address;
  bool on_default_route = false;
};

// IPv4 comes first. It is never a temporary one, nor on a device with no carrier.
std::optional<OwnAddress> find_own_address();

// The devices that have an address, a carrier and a default route, the best route's first.
std::vector<std::string> find_uplinks();

}  // namespace fectun
