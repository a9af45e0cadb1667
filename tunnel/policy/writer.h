// Policies as YAML text.
#pragma once

#include "tunnel/policy/policy.h"

namespace fectun {

// With every default written out. Loading it gives the same policy.
std::string format_policy(const Policy& policy);

// Equal for policies that mean the same, wherever their files are.
std::string digest_of(Policy policy);

// One entry of `peers` or `protect`, as a block indented by `indent` spaces, leaving out defaults.
std::string format_entry(const PeerPolicy& peer, size_t indent);
std::string format_entry(const Rule& rule, size_t indent);

// The same, between braces.
std::string format_inline_entry(const PeerPolicy& peer);
std::string format_inline_entry(const Rule& rule);
// As an item of a list.
std::string format_name(std::string_view name);

// The key `self` with its block; nothing if that would be empty. An endpoint at `listen_port` is
// written without it, and so follows a change of that key.
std::string format_self(const Introduction& self, uint16_t listen_port);

}  // namespace fectun
