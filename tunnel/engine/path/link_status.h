// What status says of a peer's paths, and of our links that have none.
#pragma once

#include "tunnel/engine/path/paths.h"

namespace fectun {

void describe_links(const Paths& paths, const LocalLinks& links, PeerStatus& status);

}  // namespace fectun
