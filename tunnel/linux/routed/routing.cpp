#include "tunnel/linux/routed/routing.h"

#include <fmt/core.h>
#include <net/if.h>
// The kernel's headers must follow the C library's.
#include <linux/fib_rules.h>
#include <linux/if_link.h>
#include <linux/ip.h>
#include <linux/rtnetlink.h>
#include <netinet/in.h>

#include "tunnel/linux/routed/marks.h"

namespace fectun {
namespace {

// Rules and routes carry this as their protocol, and the table is this plus the device's index.
constexpr uint8_t kProtocol = 219;
constexpr uint32_t kFirstTable = 5'190'000;
constexpr uint32_t kUsualPriority = 100;
constexpr uint32_t kLastResortPriority = 51900;  // after the main and default tables
constexpr uint32_t kLooseFilter = 2;
// Even a loose reverse-path filter drops all that comes from a device without an IPv4 address.
// One in the loopback range satisfies it, and no application takes that for a real one.
constexpr std::array<uint8_t, 4> kPlaceholderAddress{127, 5, 19, 1};

struct RuleEntry {
  uint8_t family = 0;
  uint32_t priority = 0;
  uint32_t table = 0;
  bool ours = false;
};

// In the kernel's order.
std::vector<RuleEntry> list_rules(Netlink& netlink, uint8_t family) {
  std::vector<RuleEntry> rules;
  fib_rule_hdr header{};
  header.family = family;
  netlink.begin(RTM_GETRULE, NLM_F_DUMP, header);
  netlink.call([&](const nlmsghdr& message) {
    const nlattr* protocol = find_attribute(message, sizeof header, FRA_PROTOCOL);
    const uint32_t table = u32_or_zero(message, sizeof header, FRA_TABLE);
    rules.push_back(
        {header_of<fib_rule_hdr>(message).family, u32_or_zero(message, sizeof header, FRA_PRIORITY),
         table,
         protocol != nullptr && mnl_attr_get_u8(protocol) == kProtocol && table > kFirstTable});
  });
  return rules;
}

nlmsghdr* begin_rule(Netlink& netlink, uint16_t type, const RuleEntry& rule) {
  fib_rule_hdr header{};
  header.family = rule.family;
  header.action = FR_ACT_TO_TBL;
  nlmsghdr* message = netlink.begin(type, type == RTM_NEWRULE ? NLM_F_CREATE : 0, header);
  mnl_attr_put_u32(message, FRA_PRIORITY, rule.priority);
  mnl_attr_put_u32(message, FRA_TABLE, rule.table);
  mnl_attr_put_u8(message, FRA_PROTOCOL, kProtocol);
  return message;
}

void remove_rule(Netlink& netlink, const RuleEntry& rule) {
  begin_rule(netlink, RTM_DELRULE, rule);
  netlink.call();
}

// The first rule takes what nftables has marked. The last resort takes UDP to a peer that has no
// direct route at all, which would otherwise fail before nftables saw it.
void add_rule(Netlink& netlink, const RuleEntry& rule) {
  nlmsghdr* message = begin_rule(netlink, RTM_NEWRULE, rule);
  const bool last_resort = rule.priority == kLastResortPriority;
  mnl_attr_put_u32(message, FRA_FWMARK, last_resort ? 0 : kCaptureMark);
  mnl_attr_put_u32(message, FRA_FWMASK, last_resort ? kBypassMark : kCaptureMark);
  if (last_resort) mnl_attr_put_u8(message, FRA_IP_PROTO, IPPROTO_UDP);
  const int error = netlink.call();
  if (error != 0 && rule.family == AF_INET) fail("add a routing rule", error);
}

template <typename Test>
void remove_rules(Netlink& netlink, Test test) {
  for (const RuleEntry& rule : list_rules(netlink, AF_UNSPEC)) {
    if (rule.ours && test(rule)) remove_rule(netlink, rule);
  }
}

}  // namespace

void remove_stale_rules() {
  Netlink netlink(NETLINK_ROUTE);
  remove_rules(netlink, [](const RuleEntry& rule) {
    std::array<char, IF_NAMESIZE> name{};
    return if_indextoname(rule.table - kFirstTable, name.data()) == nullptr;
  });
}

Routing::Routing(const TunDevice& tun)
    : tun_(tun), table_(kFirstTable + tun.index), netlink_(NETLINK_ROUTE) {}

Routing::~Routing() {
  remove_rules(netlink_, [&](const RuleEntry& rule) { return rule.table == table_; });
}

bool Routing::repair() {
  bool changed = repair_filter();
  changed = repair_address() || changed;
  installed_.clear();
  for (const uint8_t family : {AF_INET, AF_INET6}) {
    changed = repair_rules(family) || changed;
    rtmsg filter{};
    filter.rtm_family = family;
    mnl_attr_put_u32(netlink_.begin(RTM_GETROUTE, NLM_F_DUMP, filter), RTA_TABLE, table_);
    netlink_.call([&](const nlmsghdr& message) {
      if (u32_or_zero(message, sizeof filter, RTA_TABLE) != table_) return;
      std::array<uint8_t, 16> bytes{};
      const size_t size = family == AF_INET ? 4 : 16;
      if (const nlattr* destination = find_attribute(message, sizeof filter, RTA_DST)) {
        std::memcpy(bytes.data(), mnl_attr_get_payload(destination), size);
      }
      installed_.insert(
          {Address::from_bytes(Bytes(bytes).first(size)), header_of<rtmsg>(message).rtm_dst_len});
    });
  }
  for (const Network& destination : std::set(installed_)) sync_route(destination);
  for (const Network& destination : wanted_) changed = sync_route(destination) || changed;
  return changed;
}

// The larger of the device's rp_filter and the host's applies, so this overrides strict mode.
bool Routing::repair_filter() {
  const int without_proc = std::exchange(filter_was_set_, true) ? kLooseFilter : 0;
  if (read_sysctl(fmt::format("net/ipv4/conf/{}/rp_filter", tun_.name), without_proc) ==
      kLooseFilter)
    return false;
  ifinfomsg link{};
  link.ifi_index = static_cast<int>(tun_.index);
  nlmsghdr* message = netlink_.begin(RTM_SETLINK, 0, link);
  nlattr* families = mnl_attr_nest_start(message, IFLA_AF_SPEC);
  nlattr* family = mnl_attr_nest_start(message, AF_INET);
  nlattr* settings = mnl_attr_nest_start(message, IFLA_INET_CONF);
  mnl_attr_put_u32(message, IPV4_DEVCONF_RP_FILTER, kLooseFilter);
  for (nlattr* nest : {settings, family, families}) mnl_attr_nest_end(message, nest);
  if (const int error = netlink_.call(); error != 0) fail("set up the device " + tun_.name, error);
  return true;
}

bool Routing::repair_address() {
  const ifaddrmsg header{AF_INET, 32, 0, RT_SCOPE_HOST, tun_.index};
  nlmsghdr* message = netlink_.begin(RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL, header);
  mnl_attr_put(message, IFA_LOCAL, kPlaceholderAddress.size(), kPlaceholderAddress.data());
  const int error = netlink_.call();
  if (error != 0 && error != EEXIST) fail("give an address to " + tun_.name, error);
  return error == 0;
}

bool Routing::repair_rules(uint8_t family) {
  const std::vector<RuleEntry> rules = list_rules(netlink_, family);
  // A VPN's rule may take all traffic, so ours goes before every other that it can.
  uint32_t first_other = kLastResortPriority;
  for (const RuleEntry& rule : rules) {
    if (!rule.ours && rule.priority > 0 && rule.table != RT_TABLE_LOCAL)
      first_other = std::min(first_other, rule.priority);
  }
  const uint32_t priority = std::min(kUsualPriority, first_other - 1);
  std::set<uint32_t> missing{priority, kLastResortPriority};
  std::vector<RuleEntry> misplaced;
  for (const RuleEntry& rule : rules) {
    if (rule.table == table_ && missing.erase(rule.priority) == 0) misplaced.push_back(rule);
  }
  for (const uint32_t each : missing) add_rule(netlink_, {family, each, table_});
  for (const RuleEntry& rule : misplaced) remove_rule(netlink_, rule);
  return !missing.empty() && !rules.empty();
}

void Routing::change_destinations(const std::vector<Network>& removed,
                                  const std::vector<Network>& added) {
  wanted_.insert(added.begin(), added.end());
  for (const Network& destination : removed) wanted_.extract(destination);
  for (const Network& destination : added) sync_route(destination);
  for (const Network& destination : removed) sync_route(destination);
}

void Routing::set_destinations(const std::vector<Network>& all) {
  change_destinations({wanted_.begin(), wanted_.end()}, all);
}

// Returns whether it added the route.
bool Routing::sync_route(const Network& destination) {
  if (!wanted_.contains(destination)) {
    if (installed_.erase(destination) > 0) change_route(RTM_DELROUTE, destination);
    return false;
  }
  if (installed_.contains(destination) || change_route(RTM_NEWROUTE, destination) != 0)
    return false;
  installed_.insert(destination);
  return true;
}

int Routing::change_route(uint16_t type, const Network& destination) {
  rtmsg route{};
  route.rtm_family = destination.address.is_v4() ? AF_INET : AF_INET6;
  route.rtm_dst_len = static_cast<uint8_t>(destination.prefix);
  route.rtm_protocol = kProtocol;
  route.rtm_type = RTN_UNICAST;
  nlmsghdr* message =
      netlink_.begin(type, type == RTM_NEWROUTE ? NLM_F_CREATE | NLM_F_REPLACE : 0, route);
  mnl_attr_put(message, RTA_DST, destination.address.bytes().size(),
               destination.address.bytes().data());
  mnl_attr_put_u32(message, RTA_OIF, tun_.index);
  mnl_attr_put_u32(message, RTA_TABLE, table_);
  return netlink_.call();
}

}  // namespace fectun
