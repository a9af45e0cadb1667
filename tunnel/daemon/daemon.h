// The daemon's life: start, signals, reloads, systemd, and stop.
#pragma once

#include <string>

namespace fectun {

// Returns after SIGTERM or SIGINT. Throws UserError, with the host left as it was found.
void run_daemon(const std::string& policy_path, bool with_watchdog);

}  // namespace fectun
