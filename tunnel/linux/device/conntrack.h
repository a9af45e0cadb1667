// Asks the kernel what this host's NAT has made of a flow.
#pragma once

#include <linux/netfilter/nf_conntrack_common.h>
#include <linux/netfilter/nfnetlink_conntrack.h>

#include "tunnel/base/address.h"
#include "tunnel/linux/netlink.h"
#include "tunnel/linux/nft/attributes.h"
#include "tunnel/linux/system.h"

namespace fectun {

class Conntrack {
 public:
  // A connection is known by the headers with which each direction enters. Given one, the other.
  std::optional<FlowKey> opposite(const FlowKey& key) {
    std::optional<FlowKey> other;
    look_up(key, [&](const nlmsghdr& message) {
      const auto tuple = [&](uint16_t type) {
        return read_tuple(find_attribute(message, sizeof(nfgenmsg), type),
                          key.source.address.is_v4());
      };
      other = tuple(CTA_TUPLE_ORIG) == key ? tuple(CTA_TUPLE_REPLY) : tuple(CTA_TUPLE_ORIG);
    });
    return other;
  }

  bool has_replies(const FlowKey& key) {
    uint32_t status = 0;
    look_up(key, [&](const nlmsghdr& message) {
      status = Reader(bytes_of(find_attribute(message, sizeof(nfgenmsg), CTA_STATUS))).u32();
    });
    return (status & IPS_SEEN_REPLY) != 0;
  }

 private:
  void look_up(const FlowKey& key, const Netlink::Visitor& visit) {
    // Asking would load the modules on a host that tracks nothing.
    if (read_sysctl("net/netfilter/nf_conntrack_count", 1) == 0) return;
    const bool v4 = key.source.address.is_v4();
    nft::Attributes out(
        netlink_.begin(NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET, 0,
                       nfgenmsg{nft::family_of(key.source.address).number, NFNETLINK_V0, 0}));
    out.nest(CTA_TUPLE_ORIG, [&] {
      out.nest(CTA_TUPLE_IP, [&] {
        out.bytes(v4 ? CTA_IP_V4_SRC : CTA_IP_V6_SRC, key.source.address.bytes());
        out.bytes(v4 ? CTA_IP_V4_DST : CTA_IP_V6_DST, key.destination.address.bytes());
      });
      out.nest(CTA_TUPLE_PROTO, [&] {
        out.bytes(CTA_PROTO_NUM, nft::Value{IPPROTO_UDP});
        out.bytes(CTA_PROTO_SRC_PORT, nft::big_endian(key.source.port, 2));
        out.bytes(CTA_PROTO_DST_PORT, nft::big_endian(key.destination.port, 2));
      });
    });
    netlink_.call(visit);
  }

  static FlowKey read_tuple(const nlattr* tuple, bool v4) {
    const auto end = [&](uint16_t address, uint16_t port) {
      std::array<uint8_t, 16> bytes{};
      const MutableBytes used = MutableBytes(bytes).first(v4 ? 4 : 16);
      Reader(bytes_of(find_nested(find_nested(tuple, CTA_TUPLE_IP), address))).copy_to(used);
      return Endpoint{
          Address::from_bytes(used),
          Reader(bytes_of(find_nested(find_nested(tuple, CTA_TUPLE_PROTO), port))).u16()};
    };
    return {end(v4 ? CTA_IP_V4_SRC : CTA_IP_V6_SRC, CTA_PROTO_SRC_PORT),
            end(v4 ? CTA_IP_V4_DST : CTA_IP_V6_DST, CTA_PROTO_DST_PORT)};
  }

  Netlink netlink_{NETLINK_NETFILTER};
};

}  // namespace fectun
