// Where a UDP packet's fields are, for tables of the family netdev. At a device, the kernel cannot
// be relied on to find its ports.
#pragma once

#include <linux/if_ether.h>

#include <string>

#include "tunnel/linux/nft/rule.h"

namespace fectun::nft {

constexpr Field in_ip(uint32_t at, uint32_t size, Type type = kInteger) {
  return {Field::kNetwork, at, size, type};
}

struct Shape {
  const Family& family;
  const char* name;
  uint32_t udp;  // where its header starts

  Key flow() const {
    return {family.source, in_ip(udp, 2, kPort), family.destination, in_ip(udp + 2, 2, kPort)};
  }
  // Both ports are one field here: see notes_of_set().
  Key flow_at_device() const {
    return {family.source, family.destination, in_ip(udp, 4), kOutputName};
  }
  std::string chain(const std::string& stem) const { return stem + "_" + name; }

  Value ether_type() const { return big_endian(family.v4 ? ETH_P_IP : ETH_P_IPV6, 2); }
  // Packets with IP options or other extension headers have none of the shapes. The mask keeps
  // `nft list` from giving names to the fields, which would not fit their sets: see listing.h.
  Rule if_udp() const {
    Rule rule = Rule().masked_is({Field::kMeta, NFT_META_PROTOCOL, 2}, {0xff, 0xff}, ether_type());
    if (family.v4) return rule.is(in_ip(9, 1), {IPPROTO_UDP}).is(in_ip(0, 1), {0x45});
    if (udp == 40) return rule.is(in_ip(6, 1), {IPPROTO_UDP});
    return rule.is(in_ip(6, 1), {IPPROTO_FRAGMENT}).is(in_ip(40, 1), {IPPROTO_UDP});
  }
};
inline constexpr Shape kV4{kFamilies[0], "4", 20};
inline constexpr Shape kV6{kFamilies[1], "6", 40};
inline constexpr Shape kV6Fragment{kFamilies[1], "6_fragment", 48};

}  // namespace fectun::nft
