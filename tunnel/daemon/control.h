// The control socket's requests: how the daemon answers them, and how commands make them.
#pragma once

#include "tunnel/daemon/http_server.h"
#include "tunnel/daemon/snapshot.h"

namespace fectun {

struct ControlActions {
  std::function<Snapshot(bool with_flows)> snapshot;
  // Returns the new policy's warnings, or throws UserError.
  std::function<std::string()> reload;
};

HttpResponse answer_control(const ControlActions& actions, std::string_view method,
                            std::string_view path);
HttpResponse answer_metrics(const ControlActions& actions, std::string_view method,
                            std::string_view path);

// Each throws UserError if the daemon cannot be reached, or refuses.
std::string request_status(const std::string& socket_path);
std::string request_reload(const std::string& socket_path);

// The body of a successful response. Otherwise it throws UserError, with the daemon's words.
std::string response_body(std::string_view response);

}  // namespace fectun
