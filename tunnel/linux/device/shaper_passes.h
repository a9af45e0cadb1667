// Lets delivered frames past a device's ingress shaper or policer, which has already counted the
// datagram that brought them.
#pragma once

#include <set>

#include "tunnel/linux/device/ingress_filters.h"

namespace fectun {

// It adds a filter only where there is such a shaper, and just ahead of it, so that the device's
// other filters see the frames as before. One that a killed daemon leaves matches no real frame.
class ShaperPasses {
 public:
  ShaperPasses() = default;
  ShaperPasses(const ShaperPasses&) = delete;
  ShaperPasses& operator=(const ShaperPasses&) = delete;
  ~ShaperPasses() { keep_at({}); }

  // Call it again whenever filters may have changed.
  void keep_at(const std::set<uint32_t>& devices);

 private:
  void mend(uint32_t device, bool is_wanted);

  Netlink netlink_{NETLINK_ROUTE};
  std::set<uint32_t> devices_;
};

// Whether one of those filters shapes or polices delivered frames, for want of room ahead of it.
bool counts_twice(const std::vector<IngressFilter>& filters);

}  // namespace fectun
