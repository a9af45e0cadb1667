#include "tunnel/daemon/metrics_server.h"

#include "tunnel/base/text.h"

namespace fectun {

void MetricsServer::move_to(const std::optional<Endpoint>& address) {
  if (address == address_) return;
  // A wildcard clashes with every other address on its port, even with our own.
  const bool may_clash = address && address_ && address->port == address_->port;
  if (may_clash) server_.reset();
  try {
    server_ = address ? std::make_unique<HttpServer>(*address, handler_) : nullptr;
  } catch (const UserError&) {
    if (may_clash) move_to(std::exchange(address_, std::nullopt));
    throw;
  }
  address_ = address;
}

}  // namespace fectun
