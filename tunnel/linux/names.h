// Looks up a host's name. It may take many seconds, so never on the packet loop.
#pragma once

#include "tunnel/policy/policy.h"

namespace fectun {

struct Resolved {
  std::vector<Endpoint> addresses;
  std::string problem;  // why there are none
};

Resolved resolve(const HostPort& endpoint);

}  // namespace fectun
