#include "tunnel/linux/device/watch_rules.h"

#include "tunnel/engine/host/device_output.h"
#include "tunnel/linux/device/sampled_log.h"
#include "tunnel/wire/messages.h"
#include "tunnel/wire/probe.h"

namespace fectun {
namespace {

using nft::native;
using nft::Rule;

constexpr uint32_t kMostFlows = 65536;
// After the firewall, and just before source NAT.
constexpr int kPriority = 90;
constexpr SampledLog kExits{.why = Logged::kTunnel, .per_second = 1, .burst = 2};
constexpr int kBeforeConntrack = -490;
constexpr nft::Field kWasIpsec{nft::Field::kMeta, NFT_META_SECPATH, 1};

void define_exits(const Fixtures& fixtures, nft::Batch& batch) {
  const uint8_t transport = wire::type_bits(wire::MessageType::kTransport);
  const nft::Field type{nft::Field::kTransport, 8, 1};
  batch.add_chain("tunnel");
  // Only transport datagrams count, since a stranger can make us answer a handshake by any device.
  batch.add_rule(
      "tunnel",
      Rule().has_any(type, {static_cast<uint8_t>(wire::kTypeMask & ~transport)}).accept());
  for (const nft::Family& family : nft::kFamilies) {
    kExits.define(family.named("exit"),
                  {family.destination, nft::kDestinationPort, nft::kOutputDevice},
                  fixtures.log_group, batch);
    batch.add_rule("tunnel", Rule().of(family).go_to(family.named("exit")));
  }
}

// With br_netfilter, a bridge translates what arrives before its own hook sees it, but will not see
// what is delivered there. So its probes are caught here, with the headers from before.
void define_bridges(const Layout& layout, nft::Batch& batch) {
  for (const auto& [device, link] : layout.hooked) {
    if (link.kind != "bridge" || !link.ethernet) continue;
    const std::string chain = "bridge_" + std::to_string(device);
    batch.add_chain(chain, {{NF_INET_PRE_ROUTING, kBeforeConntrack}});
    batch.add_rule(chain, Rule().is_not(nft::kInputDevice, native(device)).accept());
    for (const nft::Shape* shape : {&nft::kV4, &nft::kV6})
      batch.add_rule(chain, catch_probe(*shape, link, nft::kLinkDestination,
                                        nft::value_of(*link.ethernet), layout));
  }
}

}  // namespace

nft::Rule catch_probe(const nft::Shape& shape, const LinkInfo& link, const nft::Field& field,
                      const nft::Value& if_ours, const Layout& layout) {
  const auto probe = wire::encode(wire::Probe{{layout.fixtures.responder_id, 0}});
  nft::Rule rule = shape.if_udp()
                       .is(nft::in_ip(shape.udp + 8, wire::kProbePrefixSize),
                           nft::value_of(Bytes(probe).first(wire::kProbePrefixSize)))
                       .is(field, if_ours);
  // Neither a VLAN's tag nor IPsec could be put back on what is delivered.
  if (link.ethernet) rule.is(nft::kLinkType, shape.ether_type());
  if (layout.has_ipsec) rule.is(kWasIpsec, {0});
  return rule.log(layout.fixtures.log_group, prefix_of(Logged::kProbe)).drop();
}

void define_watched(const Layout& layout, nft::Batch& batch) {
  for (const nft::Family& family : nft::kFamilies) {
    std::vector<nft::Element> addresses;
    for (const Address& address : layout.addresses) {
      if (address.is_v4() == family.v4) addresses.push_back({nft::value_of(address.bytes())});
    }
    batch.add_networks(family.named("networks"), family, layout.networks);
    batch.add_set(family.named("addresses"), {family.destination});
    batch.add_elements(family.named("addresses"), addresses);
    for (const char* set : {"met", "shown"}) {
      batch.add_set(family.named(set), family.flow(),
                    {.size = kMostFlows, .timeout = Sighting::kMemory});
    }
  }
}

void set_networks(const std::vector<Network>& networks, nft::Batch& batch) {
  for (const nft::Family& family : nft::kFamilies) {
    batch.flush_set(family.named("networks"));
    batch.add_networks(family.named("networks"), family, networks);
  }
}

void change_address(const Address& address, bool watched, nft::Batch& batch) {
  batch.change_element(nft::family_of(address).named("addresses"), nft::value_of(address.bytes()),
                       watched);
}

void define_watching(const std::string& chain, const nft::Family& family, const nft::Key& flow,
                     Logged why, const Layout& layout, nft::Batch& batch,
                     const std::string& aside) {
  const std::string met = family.named("met");
  const std::string first = chain + "_first";
  batch.add_chain(first);
  batch.add_rule(first, nft::Rule().remember(flow, met));

  batch.add_chain(chain);
  const auto add = [&](const nft::Rule& rule) { batch.add_rule(chain, rule); };
  add(nft::Rule()
          .not_in({family.destination}, family.named("networks"))
          .not_in({family.destination}, family.named("addresses"))
          .accept());
  add(nft::Rule().not_in(flow, met).go_to(first));
  if (!aside.empty()) add(nft::Rule().jump(aside));
  add(nft::Rule()
          .remember(flow, met)
          .exceeds(flow, family.named("shown"), Sighting::kPerSecond, Sighting::kBurst)
          .accept());
  add(nft::Rule().in(flow, met).log(layout.fixtures.log_group, prefix_of(why)));
}

void define_watch_table(const Layout& layout, nft::Batch& batch) {
  const Fixtures& fixtures = layout.fixtures;
  batch.add_table();
  define_watched(layout, batch);
  define_exits(fixtures, batch);
  define_bridges(layout, batch);
  for (const nft::Family& family : nft::kFamilies) {
    define_watching(family.named("ipsec"), family, family.flow(), Logged::kIpsec, layout, batch);
    define_watching(family.named("elsewhere"), family, family.flow(), Logged::kElsewhere, layout,
                    batch);
  }

  layout.migrations.define("link", fixtures.migrated(), batch);
  batch.add_chain("leaving");
  const auto add = [&](const nft::Rule& rule) { batch.add_rule("leaving", rule); };
  for (const unsigned device : {fixtures.tun, nft::kLoopback})
    add(nft::Rule().is(nft::kOutputDevice, native(device)).accept());
  add(nft::Rule()
          .is(nft::kSourcePort, nft::big_endian(fixtures.listen_port, 2))
          .is(nft::kInputDevice, native(0))
          .go_to("tunnel"));
  for (const nft::Family& family : nft::kFamilies) {
    if (layout.has_ipsec)
      add(nft::Rule().is(nft::kHasIpsec, {1}).of(family).go_to(family.named("ipsec")));
  }
  for (const auto& [device, link] : layout.hooked) {
    nft::Rule rule = nft::Rule().is(nft::kOutputDevice, native(device));
    add(layout.links.contains(device) ? rule.go_to("link") : rule.accept());
  }
  for (const nft::Family& family : nft::kFamilies)
    add(nft::Rule().of(family).go_to(family.named("elsewhere")));

  batch.add_chain("postrouting", {{NF_INET_POST_ROUTING, kPriority}});
  batch.add_rule("postrouting", nft::Rule().udp().go_to("leaving"));
}

}  // namespace fectun
