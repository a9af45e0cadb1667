#include "tunnel/linux/device/liveness_rules.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include "tunnel/base/text.h"
#include "tunnel/linux/device/sampled_log.h"
#include "tunnel/wire/messages.h"

namespace fectun {
namespace {

using nft::big_endian;
using nft::Field;

constexpr Lease kInetLease(nft::kProtocol);
constexpr int kBeforeFirewall = -500;
constexpr Field kTimeToLive{Field::kNetwork, 8, 1};
// After the firewall, so that nothing is refused that it would have dropped in silence.
constexpr int kAfterFirewall = 300;
constexpr SampledLog kRefusals{.why = Logged::kRefusal, .per_second = 50, .burst = 50};

nft::Rule if_heartbeat(unsigned tun) {
  const nft::Family& v4 = nft::kFamilies[0];
  return nft::Rule().is_device(nft::kInputDevice, tun).of(v4).is(v4.destination, nft::native(0));
}

// Before the firewall, which may well drop them.
void define_showing(uint16_t listen_port, uint16_t log_group, nft::Batch& batch) {
  for (const nft::Family& family : nft::kFamilies) {
    kRefusals.define(family.named("refusal"), {family.source}, log_group, batch);
    const uint32_t quoted_udp = 8 + (family.v4 ? 20 : 40);
    batch.add_rule(
        "heartbeat",
        nft::Rule()
            .is(nft::kProtocol, family.v4 ? nft::Value{IPPROTO_ICMP} : nft::Value{IPPROTO_ICMPV6})
            .of(family)
            .is({Field::kTransport, 0, 2},
                family.v4 ? nft::Value{ICMP_DEST_UNREACH, ICMP_PORT_UNREACH}
                          : nft::Value{ICMP6_DST_UNREACH, ICMP6_DST_UNREACH_NOPORT})
            .is({Field::kTransport, quoted_udp, 2}, big_endian(listen_port, 2))
            .masked_is({Field::kTransport, quoted_udp + 8, 1}, {wire::kTypeMask},
                       {wire::type_bits(wire::MessageType::kTransport)})
            .go_to(family.named("refusal")));
  }
}

void define_refusing(uint16_t listen_port, nft::Batch& batch) {
  batch.add_chain("frozen", {{NF_INET_LOCAL_IN, kAfterFirewall}});
  nft::Rule datagram = nft::Rule().udp().is(nft::kDestinationPort, big_endian(listen_port, 2));
  batch.add_rule("frozen", kInetLease.and_lapsed(datagram).refuse());
}

}  // namespace

UdpPacket heartbeat_packet(Term term) {
  const Endpoint nowhere{*Address::parse("0.0.0.0")};
  return {{nowhere, nowhere}, 0, static_cast<uint8_t>(term), {}};
}

LivenessRules::LivenessRules(const std::string& tun_name, unsigned tun, uint16_t listen_port,
                             uint16_t log_group)
    : table_({NFPROTO_INET, "fectun_" + tun_name + "_pulse"}) {
  table_.replace([&](nft::Batch& batch) {
    batch.add_table();
    kInetLease.define(batch, {IPPROTO_UDP});
    batch.add_chain("renew");
    kInetLease.add_renewal(batch, "renew", kTimeToLive);
    batch.add_rule("renew", nft::Rule().drop());
    batch.add_chain("heartbeat", {{NF_INET_PRE_ROUTING, kBeforeFirewall}});
    batch.add_rule("heartbeat", if_heartbeat(tun).go_to("renew"));
  });
  const auto try_to = [&](const std::function<void(nft::Batch&)>& define) {
    nft::Batch batch = table_.batch();
    define(batch);
    try {
      table_.commit(batch);
    } catch (const UserError&) {
      // Without these rules, a peer's death is noticed by its silence, a little later.
    }
  };
  try_to([&](nft::Batch& batch) { define_refusing(listen_port, batch); });
  try_to([&](nft::Batch& batch) { define_showing(listen_port, log_group, batch); });
}

}  // namespace fectun
