// Finds out what this host's filters would do to a call on one of its links, without reading them.
#pragma once

#include "cli/doctor/traffic_watch.h"
#include "tunnel/linux/device/injector.h"
#include "tunnel/linux/nft/table.h"
#include "tunnel/linux/tun_device.h"

namespace fectun {

// Each trial is one packet with the call's headers, which is dropped once it has passed them all.
// It needs CAP_NET_ADMIN and CAP_NET_RAW, and throws UserError without them.
class FilterTrial {
 public:
  FilterTrial();

  // As if the running daemon had delivered it at that device.
  Funnel arrive(const FlowKey& key, uint32_t device);
  // As if a socket on this host had sent it by that device. Nothing if there is no route.
  std::optional<bool> may_leave(const FlowKey& key, uint32_t device);

 private:
  std::map<std::string, uint64_t> new_counts();

  std::array<uint8_t, 20> payload_;
  TunDevice tap_;
  Injector injector_;
  nft::Table table_;
  std::map<std::string, uint64_t> counts_;
};

}  // namespace fectun
