#include "tunnel/linux/device/watch_rules.h"

#include "tunnel/engine/host/device_output.h"
#include "tunnel/linux/device/arrival_rules.h"
#include "tunnel/linux/device/offload_rules.h"
#include "tunnel/linux/device/sampled_log.h"
#include "tunnel/wire/messages.h"

namespace fectun {
namespace {

using nft::native;

constexpr uint32_t kMostFlows = 65536;
// After the firewall, and just before source NAT.
constexpr int kPriority = 90;
constexpr SampledLog kExits{.why = Logged::kTunnel, .per_second = 1, .burst = 2};

void define_exits(const Fixtures& fixtures, nft::Batch& batch) {
  const uint8_t transport = wire::type_bits(wire::MessageType::kTransport);
  const nft::Field type{nft::Field::kTransport, 8, 1};
  batch.add_chain("tunnel");
  // Only transport datagrams count, since a stranger can make us answer a handshake by any device.
  batch.add_rule(
      "tunnel",
      nft::Rule().has_any(type, {static_cast<uint8_t>(wire::kTypeMask & ~transport)}).accept());
  for (const nft::Family& family : nft::kFamilies) {
    kExits.define(family.named("exit"),
                  {family.source, family.destination, nft::kDestinationPort, nft::kOutputName},
                  fixtures.log_group, batch);
    batch.add_rule("tunnel", nft::Rule().of(family).go_to(family.named("exit")));
  }
}

void define_exemption(const Layout& layout, nft::Batch& batch) {
  std::vector<nft::Element> ports;
  for (const PortRange range : layout.ports)
    nft::append_range(ports, nft::big_endian(range.first, 2), nft::big_endian(range.last, 2));
  batch.add_set("ports", {nft::kSourcePort}, {.ranges = true});
  batch.add_elements("ports", ports);

  define_offload_exemption(batch);
  batch.add_chain("with_peer");
  const nft::Field before_nat{nft::Field::kConntrack, NFT_CT_PROTO_DST, 2, nft::kPort, 0};
  for (const nft::Field& port : {nft::kSourcePort, nft::kDestinationPort, before_nat})
    batch.add_rule("with_peer", nft::Rule().udp().in({port}, "ports").go_to("no_offload"));
  for (const nft::Family& family : nft::kFamilies) {
    for (const nft::Field& end : {family.source, family.destination}) {
      for (const char* set : {"networks", "addresses"})
        batch.add_rule("new", nft::Rule().in({end}, family.named(set)).go_to("with_peer"));
    }
  }
}

}  // namespace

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
  define_arrivals(layout, batch);
  if (layout.may_offload) define_exemption(layout, batch);
  for (const nft::Family& family : nft::kFamilies) {
    define_watching(family.named("ipsec"), family, family.flow(), Logged::kIpsec, layout, batch);
    define_watching(family.named("elsewhere"), family, family.flow(), Logged::kElsewhere, layout,
                    batch);
  }

  layout.migrations.define("link", fixtures.migrated(), layout.hooked, batch);
  batch.add_chain("leaving");
  const auto add = [&](const nft::Rule& rule) { batch.add_rule("leaving", rule); };
  for (const unsigned device : {fixtures.tun, nft::kLoopback})
    add(nft::Rule().is_device(nft::kOutputDevice, device).accept());
  add(nft::Rule()
          .is(nft::kSourcePort, nft::big_endian(fixtures.listen_port, 2))
          .is(nft::kInputDevice, native(0))
          .go_to("tunnel"));
  for (const nft::Family& family : nft::kFamilies) {
    if (layout.has_ipsec)
      add(nft::Rule().is(nft::kHasIpsec, {1}).of(family).go_to(family.named("ipsec")));
  }
  for (const auto& [device, link] : layout.hooked) {
    nft::Rule rule = nft::Rule().is_device(nft::kOutputDevice, device);
    add(layout.links.contains(device) ? rule.go_to("link") : rule.accept());
  }
  for (const nft::Family& family : nft::kFamilies)
    add(nft::Rule().of(family).go_to(family.named("elsewhere")));

  batch.add_chain("postrouting", {{NF_INET_POST_ROUTING, kPriority}});
  batch.add_rule("postrouting", nft::Rule().udp().go_to("leaving"));
}

}  // namespace fectun
