// The relay's memory, as a file in the state directory. docs/relay.md gives its format.
#pragma once

#include <string>

#include "tunnel/engine/host/relay_output.h"

namespace fectun {

// Empty if there is nothing to remember.
std::string format_relay_file(const RelayMemory& memory);
// Throws std::exception.
RelayMemory parse_relay_file(const std::string& text);

}  // namespace fectun
