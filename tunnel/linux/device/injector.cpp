#include "tunnel/linux/device/injector.h"

#include "tunnel/linux/nft/attributes.h"
// The kernel's headers must follow the C library's.
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <linux/tc_act/tc_mirred.h>

#include "tunnel/linux/system.h"

namespace fectun {
namespace {

constexpr uint32_t kIngress = TC_H_MAKE(TC_H_INGRESS, 0);
// The last four bytes of a frame's destination address, counted from the IP header.
constexpr int kDeviceOffset = -12;

template <typename Struct>
nft::Value bytes_in(const Struct& value) {
  return nft::value_of(Bytes(reinterpret_cast<const uint8_t*>(&value), sizeof value));
}

}  // namespace

std::array<uint8_t, 6> tap_address_of(uint32_t device) {
  std::array<uint8_t, 6> address{};
  Writer out(address);
  out.u16(0x02fe);  // locally administered
  out.u32(device);
  return address;
}

void Injector::lead_to(const std::set<uint32_t>& devices) {
  const tcmsg queue{AF_UNSPEC, 0, 0, static_cast<int>(tap_), kIngress, TC_H_INGRESS, 0};
  mnl_attr_put_strz(netlink_.begin(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, queue), TCA_KIND,
                    "ingress");
  const int error = netlink_.call();
  if (error != 0 && error != EEXIST) fail("add an ingress queue (the module sch_ingress)", error);

  std::set<uint16_t> present;
  begin_filter(RTM_GETTFILTER, NLM_F_DUMP, 0);
  netlink_.call(
      [&](const nlmsghdr& message) { present.insert(header_of<tcmsg>(message).tcm_info >> 16); });
  std::set<uint32_t> missing = devices;
  std::erase_if(filters_, [&](const auto& filter) {
    if (!present.contains(filter.first)) return true;
    if (missing.erase(filter.second) > 0) return false;
    begin_filter(RTM_DELTFILTER, 0, filter.first);
    netlink_.call();
    return true;
  });
  for (const uint32_t device : missing) add_filter(device);
}

nlmsghdr* Injector::begin_filter(uint16_t type, uint16_t flags, uint16_t priority) {
  return netlink_.begin(type, flags,
                        tcmsg{AF_UNSPEC, 0, 0, static_cast<int>(tap_), 0, kIngress,
                              uint32_t{priority} << 16 | htons(ETH_P_ALL)});
}

void Injector::add_filter(uint32_t device) {
  uint16_t priority = 1;
  while (filters_.contains(priority)) ++priority;
  // A u32 match ends in an array of its keys.
  nft::Value match(sizeof(tc_u32_sel));
  match[offsetof(tc_u32_sel, flags)] = TC_U32_TERMINAL;
  match[offsetof(tc_u32_sel, nkeys)] = 1;
  std::ranges::copy(bytes_in(tc_u32_key{~0U, htonl(device), kDeviceOffset, 0}),
                    std::back_inserter(match));
  tc_mirred redirect{};
  redirect.action = TC_ACT_STOLEN;
  redirect.eaction = TCA_INGRESS_REDIR;
  redirect.ifindex = device;

  nft::Attributes out(begin_filter(RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_EXCL, priority));
  out.text(TCA_KIND, "u32");
  out.nest(TCA_OPTIONS, [&] {
    out.bytes(TCA_U32_SEL, match);
    out.nest(TCA_U32_ACT, [&] {
      out.nest(1, [&] {
        out.text(TCA_ACT_KIND, "mirred");
        out.nest(TCA_ACT_OPTIONS, [&] { out.bytes(TCA_MIRRED_PARMS, bytes_in(redirect)); });
      });
    });
  });
  if (const int error = netlink_.call(); error != 0)
    fail("add a filter that redirects (the modules cls_u32 and act_mirred)", error);
  filters_[priority] = device;
}

}  // namespace fectun
