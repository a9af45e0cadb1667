#include "tunnel/linux/device/ingress_filters.h"

#include "tunnel/linux/nft/attributes.h"
// The kernel's headers must follow the C library's.
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <linux/tc_act/tc_mirred.h>

#include <cstring>
#include <tuple>

namespace fectun {
namespace {

// Both kinds of queue, `ingress` and `clsact`, answer to this.
constexpr uint32_t kIngress = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_INGRESS);
constexpr uint16_t kTapPrefix = 0x02fe;  // locally administered

template <typename Struct>
nft::Value bytes_in(const Struct& value) {
  return nft::value_of(Bytes(reinterpret_cast<const uint8_t*>(&value), sizeof value));
}

template <typename Struct>
Struct struct_in(Bytes bytes) {
  Struct value{};
  if (bytes.size() >= sizeof value) std::memcpy(&value, bytes.data(), sizeof value);
  return value;
}

// A frame's destination address, in words that are counted from its IP header.
nft::Value match_frames_of(uint32_t device) {
  nft::Value match(sizeof(tc_u32_sel));
  match[offsetof(tc_u32_sel, flags)] = TC_U32_TERMINAL;
  match[offsetof(tc_u32_sel, nkeys)] = 2;
  for (const tc_u32_key& key : {tc_u32_key{~0U, htonl(device), -12, 0},
                                tc_u32_key{htonl(0xffff), htonl(kTapPrefix), -16, 0}})
    std::ranges::copy(bytes_in(key), std::back_inserter(match));
  return match;
}

uint32_t device_matched_by(Bytes match) {
  if (match.size() < sizeof(tc_u32_sel)) return 0;
  const uint32_t device = ntohl(struct_in<tc_u32_key>(match.subspan(sizeof(tc_u32_sel))).val);
  return std::ranges::equal(match, match_frames_of(device)) ? device : 0;
}

bool is_shaping(const nlattr* action) {
  const std::string kind = text_in(find_nested(action, TCA_ACT_KIND));
  const nlattr* options = find_nested(action, TCA_ACT_OPTIONS);
  return kind == "police" ||
         (kind == "mirred" &&
          struct_in<tc_mirred>(bytes_of(find_nested(options, TCA_MIRRED_PARMS))).eaction ==
              TCA_EGRESS_REDIR);
}

// Each kind of filter has its actions under another number, and some an older form of policer.
bool has_shaping(std::string_view kind, const nlattr* options) {
  for (const auto& [name, policer] : {std::pair<std::string_view, uint16_t>{"u32", TCA_U32_POLICE},
                                      {"fw", TCA_FW_POLICE},
                                      {"basic", TCA_BASIC_POLICE}}) {
    if (kind == name && find_nested(options, policer) != nullptr) return true;
  }
  return std::ranges::any_of(nested_in(options), [](const nlattr* list) {
    return std::ranges::any_of(nested_in(list), is_shaping);
  });
}

nlmsghdr* begin_filter(Netlink& netlink, uint16_t type, uint16_t flags, uint32_t device,
                       const IngressFilter& filter) {
  return netlink.begin(type, flags,
                       tcmsg{AF_UNSPEC, 0, 0, static_cast<int>(device), filter.handle, kIngress,
                             uint32_t{filter.priority} << 16 | htons(filter.protocol)});
}

}  // namespace

std::array<uint8_t, 6> tap_address_of(uint32_t device) {
  std::array<uint8_t, 6> address{};
  Writer out(address);
  out.u16(kTapPrefix);
  out.u32(device);
  return address;
}

bool IngressFilter::precedes(const IngressFilter& other) const {
  return (protocol == ETH_P_ALL || protocol == other.protocol) &&
         std::tie(priority, handle) < std::tie(other.priority, other.handle);
}

std::vector<IngressFilter> list_ingress_filters(Netlink& netlink, uint32_t device) {
  std::vector<IngressFilter> filters;
  begin_filter(netlink, RTM_GETTFILTER, NLM_F_DUMP, device, {.priority = 0, .protocol = 0});
  netlink.call([&](const nlmsghdr& message) {
    const auto& entry = header_of<tcmsg>(message);
    const std::string kind = text_in(find_attribute(message, sizeof entry, TCA_KIND));
    const nlattr* options = find_attribute(message, sizeof entry, TCA_OPTIONS);
    const bool is_u32 = kind == "u32";
    // The rest are headings, and the tables of u32.
    if (options == nullptr || (is_u32 && TC_U32_NODE(entry.tcm_handle) == 0)) return;
    filters.push_back(
        {static_cast<uint16_t>(entry.tcm_info >> 16), ntohs(static_cast<uint16_t>(entry.tcm_info)),
         entry.tcm_handle, kind, has_shaping(kind, options),
         is_u32 ? device_matched_by(bytes_of(find_nested(options, TCA_U32_SEL))) : 0});
  });
  return filters;
}

int add_ingress_queue(Netlink& netlink, uint32_t device) {
  const tcmsg queue{AF_UNSPEC, 0, 0, static_cast<int>(device), TC_H_MAJ(kIngress), TC_H_INGRESS, 0};
  mnl_attr_put_strz(netlink.begin(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, queue), TCA_KIND,
                    "ingress");
  return netlink.call();
}

int add_ingress_filter(Netlink& netlink, uint32_t device, const IngressFilter& filter,
                       bool redirects) {
  tc_mirred redirect{};
  redirect.action = TC_ACT_STOLEN;
  redirect.eaction = TCA_INGRESS_REDIR;
  redirect.ifindex = filter.picks_frames_of;

  nft::Attributes out(
      begin_filter(netlink, RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_EXCL, device, filter));
  out.text(TCA_KIND, filter.kind);
  out.nest(TCA_OPTIONS, [&] {
    out.bytes(TCA_U32_SEL, match_frames_of(filter.picks_frames_of));
    if (!redirects) return;
    out.nest(TCA_U32_ACT, [&] {
      out.nest(1, [&] {
        out.text(TCA_ACT_KIND, "mirred");
        out.nest(TCA_ACT_OPTIONS, [&] { out.bytes(TCA_MIRRED_PARMS, bytes_in(redirect)); });
      });
    });
  });
  return netlink.call();
}

int delete_ingress_filter(Netlink& netlink, uint32_t device, const IngressFilter& filter) {
  begin_filter(netlink, RTM_DELTFILTER, 0, device, filter);
  return netlink.call();
}

}  // namespace fectun
