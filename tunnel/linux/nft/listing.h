// What `nft list` is told of our tables. People save their firewall with `nft list ruleset`, and
// one line that does not load leaves the host with none. So our tables must print as text that
// loads, at boot and while the daemon runs, and whose copy ends with the `nft` that has loaded it.
#pragma once

#include <optional>
#include <string>

#include "tunnel/linux/nft/fields.h"

namespace fectun::nft {

// The name in the kernel ends in a space, which is lost in print. So a saved copy is another table,
// and does not clash with ours, which only we may change.
std::string stored_name(const std::string& table);
// Nothing unless it is such a name.
std::optional<std::string> printed_name(const std::string& stored);

// For a table that has no owner.
Value notes_of_lasting_table();

// With `is_raw`, its rules read headers by their offsets, and `nft list` has no names for them.
// Such a key has at most four fields, since Debian 12's `nft` reads no more.
Value notes_of_set(const Key& key, const std::optional<Field>& value, bool is_raw);
// The type that goes with those notes.
Type type_of(const Field& field, bool is_raw);

}  // namespace fectun::nft
