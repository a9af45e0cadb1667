// The kernel's connections: what this host's NAT has made of a flow, and what it lets in.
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

  // As if `inside` had sent a packet that left as `flow`. It fails if those headers are in use.
  void add(const FlowKey& flow, const Endpoint& inside) {
    constexpr uint32_t kSeconds = 120;
    if (!is_tracking()) return;
    const FlowKey sent{inside, flow.destination};
    nft::Attributes out = begin(IPCTNL_MSG_CT_NEW, NLM_F_CREATE | NLM_F_EXCL, sent);
    write_tuple(out, CTA_TUPLE_REPLY, sent.reversed());
    out.bytes(CTA_TIMEOUT, nft::big_endian(kSeconds, 4));
    if (inside != flow.source) {
      out.nest(CTA_NAT_SRC, [&] {
        out.bytes(inside.address.is_v4() ? CTA_NAT_V4_MINIP : CTA_NAT_V6_MINIP,
                  flow.source.address.bytes());
        out.nest(CTA_NAT_PROTO,
                 [&] { out.bytes(CTA_PROTONAT_PORT_MIN, nft::big_endian(flow.source.port, 2)); });
      });
    }
    netlink_.call();
  }

 private:
  // Asking would load the modules on a host that tracks nothing.
  static bool is_tracking() { return read_sysctl("net/netfilter/nf_conntrack_count", 1) != 0; }

  void look_up(const FlowKey& key, const Netlink::Visitor& visit) {
    if (!is_tracking()) return;
    begin(IPCTNL_MSG_CT_GET, 0, key);
    netlink_.call(visit);
  }

  nft::Attributes begin(uint8_t request, uint16_t flags, const FlowKey& key) {
    nft::Attributes out(
        netlink_.begin(NFNL_SUBSYS_CTNETLINK << 8 | request, flags,
                       nfgenmsg{nft::family_of(key.source.address).number, NFNETLINK_V0, 0}));
    write_tuple(out, CTA_TUPLE_ORIG, key);
    return out;
  }

  static void write_tuple(nft::Attributes& out, uint16_t type, const FlowKey& key) {
    const bool v4 = key.source.address.is_v4();
    out.nest(type, [&] {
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
