#include "tunnel/linux/guard/guard_rules.h"

#include <fmt/format.h>
#include <net/if.h>

#include <limits>
#include <utility>

#include "tunnel/linux/device/sampled_log.h"
#include "tunnel/linux/nft/packet_shape.h"
#include "tunnel/policy/shadowing.h"
#include "tunnel/wire/probe.h"

namespace fectun {
namespace {

using nft::big_endian;
using nft::Field;
using nft::kOutputName;
using nft::native;
using nft::padded;
using Tests = std::vector<nft::Rule>;

constexpr uint32_t kMostFlows = 262144;
// After every other program's chains, and source NAT.
constexpr int kLastInPostrouting = std::numeric_limits<int>::max() - 1;
// Before every other program's chains, which might change the tag.
constexpr int kFirstAtDevice = std::numeric_limits<int>::min();
constexpr SampledLog kSightings{Logged::kGuarded, Sighting::kPerSecond, Sighting::kBurst};
constexpr Field kOutputKind{Field::kMeta, NFT_META_OIFKIND, IFNAMSIZ};

// It is the packet's priority, so that marks are left to the host.
nft::Value tag_of(const GuardLayout& layout) {
  return native(0xfec2'0000 | layout.listen_port);
}

// A rule may name a flow by its headers on either side of this host's NAT. So it is tried on the
// packet, and on both directions of its connection. Each view is two addresses, and two ports.
std::vector<nft::Key> views_of(const nft::Family& family) {
  std::vector<nft::Key> views{
      {family.source, family.destination, nft::kSourcePort, nft::kDestinationPort}};
  for (const uint8_t direction : {0, 1}) {
    const auto of_connection = [=](uint32_t key, const Field& like) {
      return Field{Field::kConntrack, key, like.size, like.type, direction};
    };
    views.push_back({of_connection(family.v4 ? NFT_CT_SRC_IP : NFT_CT_SRC_IP6, family.source),
                     of_connection(family.v4 ? NFT_CT_DST_IP : NFT_CT_DST_IP6, family.source),
                     of_connection(NFT_CT_PROTO_SRC, nft::kSourcePort),
                     of_connection(NFT_CT_PROTO_DST, nft::kSourcePort)});
  }
  return views;
}

std::string networks_set(size_t rule) {
  return fmt::format("rule{}_networks", rule);
}
std::string ports_set(size_t rule) {
  return fmt::format("rule{}_ports", rule);
}

void define_lists(const Rule& rule, size_t index, nft::Batch& batch) {
  for (const nft::Family& family : nft::kFamilies) {
    if (!rule.networks.empty())
      batch.add_networks(family.named(networks_set(index)), family,
                         outermost_networks(rule.networks));
  }
  std::vector<nft::Element> ranges;
  for (const PortRange range : merge_ranges(rule.ports))
    nft::append_range(ranges, big_endian(range.first, 2), big_endian(range.last, 2));
  batch.add_set(ports_set(index), {nft::kSourcePort}, {.ranges = true});
  batch.add_elements(ports_set(index), ranges);
}

// The packet matches the rule if it passes any of these.
Tests tests_of(const Rule& rule, size_t index, const nft::Family& family, const nft::Key& view) {
  Tests tests{nft::Rule().of(family).udp()};
  const auto and_any = [&](const auto& choices, const auto& add_test) {
    for (const nft::Rule& test : std::exchange(tests, {})) {
      for (const auto& choice : choices) add_test(tests.emplace_back(test), choice);
    }
  };
  const auto and_either_in = [&](const nft::Key& fields, const std::string& set) {
    and_any(fields, [&](nft::Rule& test, const Field& field) { test.in({field}, set); });
  };
  if (!rule.networks.empty()) and_either_in({view[0], view[1]}, family.named(networks_set(index)));
  if (!rule.ports.empty()) and_either_in({view[2], view[3]}, ports_set(index));
  if (rule.dscp.empty()) return tests;
  const int shift = family.v4 ? 2 : 6;
  and_any(rule.dscp, [=](nft::Rule& test, uint8_t dscp) {
    test.masked_is(nft::in_ip(0, 2), big_endian(0x3f << shift, 2), big_endian(dscp << shift, 2));
  });
  return tests;
}

// A device that has only just appeared has no chain yet to stop the packet.
void define_tagging(const GuardLayout& layout, const Fixtures* fixtures, nft::Batch& batch) {
  batch.add_chain("tag");
  const nft::Rule if_routed_to_us = nft::Rule().is(kOutputName, padded(layout.interface));
  if (fixtures != nullptr) {
    for (const nft::Family& family : nft::kFamilies) {
      kSightings.define(family.named("show"), family.flow(), fixtures->log_group, batch);
      batch.add_rule("tag", nft::Rule(if_routed_to_us).of(family).jump(family.named("show")));
    }
  }
  batch.add_rule("tag", nft::Rule(if_routed_to_us).accept());
  for (const auto& [index, name] : layout.devices) {
    batch.add_rule("tag", nft::Rule()
                              .is_device(nft::kOutputDevice, index)
                              .is(kOutputName, padded(name))
                              .assign(nft::kPriority, tag_of(layout))
                              .accept());
  }
  batch.add_rule("tag", nft::Rule().drop());
}

void define_picking(const GuardLayout& layout, nft::Batch& batch) {
  batch.add_chain("udp");
  const auto add = [&](const nft::Rule& rule) { batch.add_rule("udp", rule); };
  const nft::Value listen_port = big_endian(layout.listen_port, 2);
  add(nft::Rule().is(nft::kOutputDevice, native(nft::kLoopback)).accept());
  // Such a packet passes here again, on its way to a real device.
  add(nft::Rule().is(kOutputKind, padded("vrf")).accept());
  if (layout.has_ipsec) add(nft::Rule().is(nft::kHasIpsec, {1}).accept());
  // The tunnel's own datagrams, and those of daemons behind this host.
  for (const nft::Key& view : views_of(nft::kFamilies[0])) {
    for (nft::Rule rule : {nft::Rule().udp().is(nft::kInputDevice, native(0)),
                           nft::Rule().udp().is(nft::kDestinationPort, listen_port)}) {
      rule.is(view[2], listen_port);
      // Only the packet's own direction of its connection shows the port that it came from.
      if (view[2].direction)
        rule.is({Field::kConntrack, NFT_CT_DIRECTION, 1}, {*view[2].direction});
      add(rule.accept());
    }
  }

  for (size_t index = 0; index < layout.rules.size(); ++index)
    define_lists(layout.rules[index], index, batch);
  for (const nft::Family& family : nft::kFamilies) {
    batch.add_set(family.named(kProvenFlows), family.flow());
    add(nft::Rule().of(family).udp().in(family.flow(), family.named(kProvenFlows)).go_to("tag"));
    int group = 0;
    for (const auto& [indexes, networks] : layout.networks) {
      const std::string name = family.named(fmt::format("peers{}_", group++));
      batch.add_networks(name, family, networks);
      batch.add_chain(name);
      add(nft::Rule().of(family).in({family.destination}, name).jump(name));
      for (const size_t index : indexes) {
        const Rule& rule = layout.rules[index];
        for (const nft::Key& view : views_of(family)) {
          for (nft::Rule& test : tests_of(rule, index, family, view))
            batch.add_rule(name, rule.exclude ? test.go_back() : test.go_to("tag"));
        }
      }
    }
  }
  batch.add_chain("postrouting", {{NF_INET_POST_ROUTING, kLastInPostrouting}});
  batch.add_rule("postrouting", nft::Rule().udp().go_to("udp"));
}

// A flowtable takes a flow's later packets past postrouting, so they are known here by their
// headers.
void define_retagging(const GuardLayout& layout, nft::Batch& batch) {
  const auto probe = wire::encode(wire::Probe{});
  const Bytes stun_header = Bytes(probe).first(8);
  batch.add_chain("retag");
  for (const nft::Shape* shape : {&nft::kV4, &nft::kV6}) {
    const std::string chain = shape->chain("retag");
    const std::string tagged = shape->family.named(kTaggedFlows);
    const std::string proven = shape->family.named(kProvenFlows);
    batch.add_set(proven, shape->family.flow());
    batch.add_set(tagged, shape->family.flow(), {.size = kMostFlows, .timeout = kTagMemory});
    batch.add_chain(chain);
    batch.add_rule("retag", shape->if_udp().go_to(chain));
    const auto add = [&](const nft::Rule& rule) { batch.add_rule(chain, rule); };
    // Later fragments have no ports, and probes hold no speech.
    if (shape->family.v4)
      add(nft::Rule().has_any(nft::in_ip(6, 2), big_endian(0x1fff, 2)).accept());
    add(nft::Rule().is(nft::in_ip(shape->udp + 8, 8), nft::value_of(stun_header)).accept());
    for (const std::string& set : {proven, tagged}) {
      const nft::Rule if_guarded = nft::Rule().in(shape->flow(), set);
      // The daemon has sent it directly, not yet knowing that its flow is guarded.
      add(nft::Rule(if_guarded)
              .masked_is(nft::kPriority, native(0xffff'0000), native(Fixtures{}.cookie()))
              .drop());
      add(nft::Rule(if_guarded).assign(nft::kPriority, tag_of(layout)));
    }
    add(nft::Rule().is(nft::kPriority, tag_of(layout)).remember(shape->flow(), tagged));
  }
}

void define_stopping(const GuardLayout& layout, const Fixtures* fixtures, nft::Batch& batch) {
  batch.add_chain("stop");
  const auto add = [&](const nft::Rule& rule) { batch.add_rule("stop", rule); };
  if (fixtures != nullptr) {
    for (const nft::Shape* shape : {&nft::kV4, &nft::kV6, &nft::kV6Fragment}) {
      kSightings.define(shape->chain("show"), shape->flow(), fixtures->log_group, batch);
      add(shape->if_udp().jump(shape->chain("show")));
    }
    add(nft::Rule().forward_to(fixtures->tun));
  }
  add(nft::Rule().drop());
  // Both pairs retag a packet before either stops it, and the live pair is the first to do that.
  for (const auto& [index, name] : layout.devices) {
    const std::string first = fmt::format("retag_at_{}", index);
    const std::string second = fmt::format("stop_at_{}", index);
    batch.add_chain(first, {{NF_NETDEV_EGRESS, kFirstAtDevice, name}});
    batch.add_rule(first, nft::Rule().go_to("retag"));
    batch.add_chain(second,
                    {{NF_NETDEV_EGRESS, kFirstAtDevice + (fixtures != nullptr ? 1 : 2), name}});
    batch.add_rule(second, nft::Rule().is(nft::kPriority, tag_of(layout)).go_to("stop"));
  }
}

}  // namespace

std::array<nft::TableName, 2> guard_tables(const std::string& interface, bool is_live) {
  const std::string name = "fectun_" + interface + (is_live ? "_guard_live" : "_guard");
  return {{{NFPROTO_INET, name}, {NFPROTO_NETDEV, name}}};
}

void define_guard(const GuardLayout& layout, const Fixtures* fixtures, nft::Batch& batch) {
  const auto [inet, netdev] = guard_tables(layout.interface, fixtures != nullptr);
  batch.turn_to(inet);
  batch.add_table(fixtures != nullptr);
  define_tagging(layout, fixtures, batch);
  define_picking(layout, batch);
  batch.turn_to(netdev);
  batch.add_table(fixtures != nullptr);
  define_retagging(layout, batch);
  define_stopping(layout, fixtures, batch);
}

}  // namespace fectun
