// Makes the frames that are written to our TAPs arrive at real devices.
#pragma once

#include <map>
#include <set>
#include <vector>

#include "tunnel/linux/device/ingress_filters.h"
#include "tunnel/linux/tun_device.h"

namespace fectun {

// Each device has a TAP of its own, whose address is tap_address_of() it. The kernel then takes the
// frames for this host's at once, even if a shaper's ifb carries them past every hook.
class Injector {
 public:
  // It makes further TAPs as they are needed.
  explicit Injector(unsigned first_tap) : taps_(1) { taps_[0].index = first_tap; }

  // Also puts back what another program has changed. Throws UserError.
  void lead_to(const std::set<uint32_t>& devices);

  std::vector<unsigned> taps() const;
  // For the devices that the first TAP does not serve. Each stays open while this lives.
  std::map<uint32_t, int> descriptors() const;

 private:
  struct Tap {
    unsigned index = 0;
    uint32_t device = 0;  // 0 while it is spare
    std::optional<TunDevice> own;
  };

  Tap& add_tap();
  void set_up(const Tap& tap);

  Netlink netlink_{NETLINK_ROUTE};
  std::vector<Tap> taps_;
};

}  // namespace fectun
