// The commands that raise and lift the guard.

#include <fmt/format.h>
#include <unistd.h>

#include <string>

#include "cli/commands.h"
#include "cli/policy_paths.h"
#include "tunnel/daemon/guard_keeper.h"

namespace fectun::cli {

int guard(const std::string& policy_path) {
  raise_guard(policy_path,
              [](const std::string& text) { fmt::print(stderr, "fectun: warning: {}\n", text); });
  return 0;
}

int cleanup(const std::string& policy_path) {
  std::string directory = kDefaultStateDirectory;
  try {
    directory = find_policy_paths(policy_path).state_directory;
  } catch (const UserError&) {
    // It must work without a policy too, as when the package is removed.
  }
  for (const std::string& path : list_guard_files(directory))
    checked(unlink(path.c_str()), "remove " + printable(path));
  // Last, since this makes a running daemon put back its tables and its file.
  lift_guard(std::nullopt);
  return 0;
}

}  // namespace fectun::cli
