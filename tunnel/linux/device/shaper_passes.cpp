#include "tunnel/linux/device/shaper_passes.h"

#include <algorithm>
#include <utility>

namespace fectun {
namespace {

bool lacks_pass(const IngressFilter& filter, const std::vector<IngressFilter>& filters) {
  return filter.shapes && std::ranges::none_of(filters, [&](const IngressFilter& each) {
           return each.picks_frames_of != 0 && each.precedes(filter);
         });
}

std::optional<IngressFilter> place_ahead_of(const IngressFilter& shaper,
                                            const std::vector<IngressFilter>& filters) {
  for (uint16_t priority = shaper.priority - 1; priority > 0; --priority) {
    if (std::ranges::count(filters, priority, &IngressFilter::priority) == 0)
      return IngressFilter{priority};
  }
  // Within one priority, u32 goes by the last 12 bits of the handles, and gives out 0x800 first.
  if (shaper.kind != "u32") return std::nullopt;
  return IngressFilter{shaper.priority, shaper.protocol, shaper.handle >> 12 << 12 | 1};
}

}  // namespace

void ShaperPasses::keep_at(const std::set<uint32_t>& devices) {
  for (const uint32_t device : std::exchange(devices_, devices)) {
    if (!devices.contains(device)) mend(device, false);
  }
  for (const uint32_t device : devices) mend(device, true);
}

void ShaperPasses::mend(uint32_t device, bool is_wanted) {
  std::vector<IngressFilter> filters = list_ingress_filters(netlink_, device);
  for (const IngressFilter& pass : filters) {
    const auto is_passed = [&](const IngressFilter& each) {
      return each.shapes && pass.precedes(each);
    };
    if (pass.picks_frames_of == device && !(is_wanted && std::ranges::any_of(filters, is_passed)))
      delete_ingress_filter(netlink_, device, pass);
  }
  for (size_t index = 0; is_wanted && index < filters.size(); ++index) {
    if (!lacks_pass(filters[index], filters)) continue;
    std::optional<IngressFilter> pass = place_ahead_of(filters[index], filters);
    if (!pass) continue;
    pass->picks_frames_of = device;
    // Without it calls are still protected, and `doctor` says what it costs.
    if (add_ingress_filter(netlink_, device, *pass, false) == 0) filters.push_back(*pass);
  }
}

bool counts_twice(const std::vector<IngressFilter>& filters) {
  return std::ranges::any_of(filters,
                             [&](const IngressFilter& each) { return lacks_pass(each, filters); });
}

}  // namespace fectun
