// Serves HTTP on a thread of its own, through libmicrohttpd: the control socket and the metrics.
#pragma once

#include <functional>

#include "tunnel/base/address.h"
#include "tunnel/daemon/connection_limit.h"
#include "tunnel/linux/system.h"

struct MHD_Daemon;

namespace fectun {

struct HttpResponse {
  unsigned status = 200;
  std::string body;
  const char* content_type = "text/plain; charset=utf-8";
};

class HttpServer {
 public:
  using Handler = std::function<HttpResponse(std::string_view method, std::string_view path)>;
  // What the server's thread works with.
  struct Context {
    Handler handler;
    ConnectionLimit limit{};
  };

  // Both throw UserError. The Unix socket is for its owner and group, and is removed at the end.
  HttpServer(const std::string& socket_path, Handler handler);
  HttpServer(const Endpoint& address, Handler handler);
  HttpServer(const HttpServer&) = delete;
  HttpServer& operator=(const HttpServer&) = delete;
  ~HttpServer();

 private:
  void start(FileDescriptor listener);

  Context context_;
  std::string socket_path_;
  MHD_Daemon* daemon_ = nullptr;
};

// Invalid, with errno set, if nothing listens there.
FileDescriptor connect_unix_socket(const std::string& path);

}  // namespace fectun
