// Serves the metrics wherever the policy says.
#pragma once

#include "tunnel/daemon/http_server.h"

namespace fectun {

class MetricsServer {
 public:
  explicit MetricsServer(HttpServer::Handler handler) : handler_(std::move(handler)) {}

  // Throws UserError, and then stays where it was. It waits for requests that are being answered.
  void move_to(const std::optional<Endpoint>& address);

 private:
  HttpServer::Handler handler_;
  std::optional<Endpoint> address_;
  std::unique_ptr<HttpServer> server_;
};

}  // namespace fectun
