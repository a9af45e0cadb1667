// Policies as YAML text.
#pragma once

#include "tunnel/policy/policy.h"

namespace fectun {

// With every default written out. Loading it gives the same policy.
std::string format_policy(const Policy& policy);

// Equal for policies that mean the same, wherever their files are.
std::string digest_of(Policy policy);

// One entry of `peers`, as a block indented by `indent` spaces, leaving out defaults.
std::string format_peer(const PeerPolicy& peer, size_t indent);

// `content` with one more peer, and its comments and layout kept. Throws UserError.
std::string with_peer_added(std::string_view content, const PeerPolicy& peer);

}  // namespace fectun
