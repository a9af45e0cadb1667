// Whether this kernel has what `capture: device` needs.
#pragma once

#include <string>

namespace fectun {

// Empty if it has. This leaves the host's network alone; call it before any thread is started.
std::string find_missing_support();

}  // namespace fectun
