// The guard's memory, as a file in the state directory. docs/guard.md gives its format.
#pragma once

#include <string>
#include <vector>

#include "tunnel/policy/guard.h"

namespace fectun {

struct SavedGuard {
  std::string policy_path;
  // The last that was in force. It serves at boot, should that file no longer load.
  std::string policy_text;
  std::string interface;
  GuardMemory memory;
};

std::string guard_file_path(const std::string& state_directory, const std::string& interface);
// The paths of all such files in that directory.
std::vector<std::string> list_guard_files(const std::string& state_directory);

// Its flows count as proven `now`. Throws UserError.
SavedGuard read_guard_file(const std::string& path, Time now);
std::string format_guard_file(const SavedGuard& saved);

}  // namespace fectun
