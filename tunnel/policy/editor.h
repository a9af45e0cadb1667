// Changes to a policy's text that keep its comments and layout. An unusual layout may be misread,
// so load the result and compare it before saving it. Each throws UserError.
#pragma once

#include "tunnel/policy/policy.h"

namespace fectun {

std::string with_peer_added(std::string_view content, const PeerPolicy& peer);

std::string with_rule_added(std::string_view content, const Rule& rule);
// To the `via` of that rule, which counts from the first. The policy must load.
std::string with_relay_added(std::string_view content, size_t rule, std::string_view relay);
// `index` counts from the first peer. Comments inside its entry stay too, on lines of their own.
std::string with_peer_removed(std::string_view content, size_t index);

}  // namespace fectun
