// The devices by which the tunnel to one peer leaves this host.
#pragma once

#include <algorithm>

#include "tunnel/engine/path/paths.h"

namespace fectun {

class TunnelExits {
 public:
  TunnelExits(const Paths& paths, const LocalLinks& links, DeviceOutput& devices)
      : paths_(paths), links_(links), devices_(devices) {}

  // That of the active path; 0 if it is not hooked.
  uint32_t active() {
    const Route& route = paths_.active().route();
    if (route.device != 0) return devices_.is_capturing() ? route.device : 0;
    // A peer that has just moved is taken to be behind the same device, until that is known.
    return last_ = devices_.exit_towards(route.remote).value_or(last_);
  }

  // Whether any of the paths uses this device.
  bool include(uint32_t device) {
    if (active() == device) return true;
    if (links_.with_device(device) != wire::kUnlisted) return devices_.is_capturing();
    return paths_.are_several() && std::ranges::any_of(paths_.open(), [&](const Path* path) {
             return path->link().device.empty() &&
                    devices_.exit_towards(path->route().remote) == device;
           });
  }

  // Whether a flow at this device may be the outside of a VPN that one of the paths goes through.
  // To take it would make a loop. Beside links that are listed, that needs a flow that looks the
  // part. One that does not, and is taken, stays so while a path's exit is not known.
  bool may_pass_through(uint32_t device, bool looks_like_vpn, bool is_taken = false) {
    return paths_.are_several() && std::ranges::any_of(paths_.open(), [&](const Path* path) {
             const Route& route = path->route();
             if (route.remote.port == 0) return false;
             if (!looks_like_vpn && (route.device != 0 || !path->is_up())) return false;
             uint32_t exit = route.device != 0 ? route.device : path->exit();
             if (exit == 0 && links_.empty())
               exit = devices_.exit_towards(route.remote).value_or(0);
             if (!devices_.is_hooked(exit)) return looks_like_vpn || !is_taken;
             return exit != device && devices_.is_overlay(exit);
           });
  }

 private:
  const Paths& paths_;
  const LocalLinks& links_;
  DeviceOutput& devices_;
  uint32_t last_ = 0;
};

}  // namespace fectun
