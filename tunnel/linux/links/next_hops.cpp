#include "tunnel/linux/links/next_hops.h"

#include <linux/rtnetlink.h>

namespace fectun {
namespace {

// How long a gateway that has merely been replaced gets to answer ARP, before its old address is
// restored.
constexpr Duration kTimeToAnswer = 40ms;
constexpr uint16_t kValid =
    NUD_PERMANENT | NUD_NOARP | NUD_REACHABLE | NUD_PROBE | NUD_STALE | NUD_DELAY;

uint8_t family_of(const Address& address) {
  return address.is_v4() ? AF_INET : AF_INET6;
}

// Empty unless the entry is usable.
Bytes hardware_in(const nlmsghdr& message) {
  const bool valid =
      message.nlmsg_type == RTM_NEWNEIGH && (header_of<ndmsg>(message).ndm_state & kValid) != 0;
  return valid ? bytes_of(find_attribute(message, sizeof(ndmsg), NDA_LLADDR)) : Bytes{};
}

}  // namespace

void NextHops::change(const FlowAtDevice& flow, bool kept) {
  const auto found = flows_.find(flow);
  if (kept && found == flows_.end()) {
    use(flows_[flow] = find_next_hop(flow), true);
  } else if (!kept && found != flows_.end()) {
    use(found->second, false);
    flows_.erase(found);
  }
}

void NextHops::set_gateways(const std::set<Neighbour>& gateways) {
  for (const Neighbour& each : gateways) use(each, true);
  for (const Neighbour& each : std::exchange(gateways_, gateways)) use(each, false);
}

void NextHops::look_again() {
  for (auto& [neighbour, known] : neighbours_) look_up(neighbour, known);
}

void NextHops::use(const Neighbour& neighbour, bool more) {
  Known& known = neighbours_[neighbour];
  if (more && known.uses++ == 0) look_up(neighbour, known);
  if (!more && --known.uses == 0) neighbours_.erase(neighbour);
}

NextHops::Neighbour NextHops::find_next_hop(const FlowAtDevice& flow) {
  Address hop = flow.key.destination.address;
  const auto ask = [&](bool with_source) {
    rtmsg route{};
    route.rtm_family = family_of(hop);
    route.rtm_dst_len = static_cast<uint8_t>(hop.bits());
    route.rtm_src_len = with_source ? route.rtm_dst_len : 0;
    nlmsghdr* request = netlink_.begin(RTM_GETROUTE, 0, route);
    mnl_attr_put(request, RTA_DST, hop.bytes().size(), hop.bytes().data());
    const Bytes source = flow.key.source.address.bytes();
    if (with_source) mnl_attr_put(request, RTA_SRC, source.size(), source.data());
    mnl_attr_put_u32(request, RTA_OIF, flow.device);
    return netlink_.call([&](const nlmsghdr& message) {
      hop = address_in(find_attribute(message, sizeof route, RTA_GATEWAY)).value_or(hop);
    });
  };
  if (ask(true) != 0) ask(false);
  return {flow.device, hop};
}

nlmsghdr* NextHops::begin(uint16_t type, uint16_t flags, const Neighbour& neighbour,
                          uint16_t state) {
  const auto& [device, address] = neighbour;
  ndmsg entry{};
  entry.ndm_family = family_of(address);
  entry.ndm_ifindex = static_cast<int>(device);
  entry.ndm_state = state;
  nlmsghdr* message = netlink_.begin(type, flags, entry);
  mnl_attr_put(message, NDA_DST, address.bytes().size(), address.bytes().data());
  return message;
}

bool NextHops::look_up(const Neighbour& neighbour, Known& known) {
  bool found = false;
  begin(RTM_GETNEIGH, 0, neighbour);
  netlink_.call([&](const nlmsghdr& message) {
    const Bytes hardware = hardware_in(message);
    found = !hardware.empty();
    if (found) known.hardware.assign(hardware.begin(), hardware.end());
  });
  return found;
}

void NextHops::on_notice(const nlmsghdr& message, Time now) {
  if (message.nlmsg_type != RTM_NEWNEIGH && message.nlmsg_type != RTM_DELNEIGH) return;
  const std::optional<Address> address =
      address_in(find_attribute(message, sizeof(ndmsg), NDA_DST));
  const auto found =
      neighbours_.find({header_of<ndmsg>(message).ndm_ifindex, address.value_or(Address{})});
  if (found == neighbours_.end()) return;
  Known& known = found->second;
  if (const Bytes hardware = hardware_in(message); !hardware.empty()) {
    known.hardware.assign(hardware.begin(), hardware.end());
  } else {
    known.deadline = std::min(known.deadline, now + kTimeToAnswer);
  }
}

void NextHops::check_all(Time now) {
  for (auto& [neighbour, known] : neighbours_) known.deadline = now;
}

void NextHops::mend(const DeviceTable& devices, Time now) {
  for (auto& [neighbour, known] : neighbours_) {
    const bool has_carrier = devices.has_carrier(neighbour.first);
    if (has_carrier && std::exchange(known.planted_without_carrier, false)) {
      // The cable may now lead elsewhere.
      begin(RTM_DELNEIGH, 0, neighbour);
      netlink_.call();
    }
    if (known.deadline == kNever || (has_carrier && now < known.deadline)) continue;
    known.deadline = kNever;
    if (look_up(neighbour, known) || known.hardware.empty()) continue;
    mnl_attr_put(begin(RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, neighbour, NUD_STALE),
                 NDA_LLADDR, known.hardware.size(), known.hardware.data());
    known.planted_without_carrier = netlink_.call() == 0 && !has_carrier;
  }
}

Time NextHops::next_deadline() const {
  Time deadline = kNever;
  for (const auto& [neighbour, known] : neighbours_) deadline = std::min(deadline, known.deadline);
  return deadline;
}

}  // namespace fectun
