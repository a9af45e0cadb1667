#include "cli/doctor/shaper.h"

#include <net/if.h>
// The kernel's headers must follow the C library's.
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>

#include <algorithm>
#include <set>

#include "tunnel/linux/netlink.h"

namespace fectun {

ShaperClasses read_shaper_classes(const std::string& device) {
  ShaperClasses classes;
  std::set<uint32_t> parents;
  tcmsg header{};
  header.tcm_ifindex = static_cast<int>(if_nametoindex(device.c_str()));
  Netlink netlink(NETLINK_ROUTE);
  netlink.begin(RTM_GETTCLASS, NLM_F_DUMP, header);
  netlink.call([&](const nlmsghdr& message) {
    // These make a class of each flow, which no filter can name.
    const nlattr* kind = find_attribute(message, sizeof header, TCA_KIND);
    if (kind == nullptr ||
        std::set<std::string>{"fq_codel", "sfq", "cake"}.contains(mnl_attr_get_str(kind)))
      return;
    tc_stats stats{};
    const Bytes bytes = bytes_of(find_attribute(message, sizeof header, TCA_STATS));
    std::copy_n(bytes.begin(), std::min(bytes.size(), sizeof stats),
                reinterpret_cast<uint8_t*>(&stats));
    const auto& entry = header_of<tcmsg>(message);
    classes[entry.tcm_handle] = {stats.packets, uint64_t{stats.drops} + stats.qlen};
    parents.insert(entry.tcm_parent);
  });
  for (const uint32_t parent : parents) classes.erase(parent);
  return classes;
}

std::optional<uint32_t> find_favoured_class(const ShaperClasses& before, const ShaperClasses& after,
                                            uint64_t packets) {
  constexpr uint64_t kShortQueue = 2;
  std::optional<uint32_t> favoured;
  bool some_troubled = false;
  for (const auto& [handle, now] : after) {
    const auto earlier = before.find(handle);
    if (earlier == before.end()) continue;
    if (now.trouble > kShortQueue) {
      some_troubled = true;
    } else if (!favoured && now.packets - earlier->second.packets >= packets) {
      favoured = handle;
    }
  }
  return some_troubled ? favoured : std::nullopt;
}

}  // namespace fectun
