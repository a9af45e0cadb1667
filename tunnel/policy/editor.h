// Changes to a policy's text that keep its comments and layout. An unusual layout may be misread,
// so load the result and compare it before saving it. Each throws UserError.
#pragma once

#include "tunnel/policy/policy.h"

namespace fectun {

std::string with_peer_added(std::string_view content, const PeerPolicy& peer);

// `index` counts from the first peer. Comments inside its entry stay too, on lines of their own.
std::string with_peer_removed(std::string_view content, size_t index);

}  // namespace fectun
