// Works out which paths this end should open.
#pragma once

#include "tunnel/engine/host/local_links.h"
#include "tunnel/engine/path/path.h"

namespace fectun {

// The addresses of one endpoint. A path needs only one of them.
using Destination = std::vector<Endpoint>;

struct WantedPath {
  wire::LinkIndex link = wire::kUnlisted;
  Destination destination;
};

// From each link to each destination, and to where the peer's own paths come from. Those that
// bring in another link come first, since not all may fit.
std::vector<WantedPath> wanted_paths(const LocalLinks& links, std::vector<Destination> destinations,
                                     std::span<Path* const> open);

}  // namespace fectun
