#include "tunnel/linux/device/relay_chains.h"

#include <fmt/core.h>

#include "tunnel/linux/device/arrival_rules.h"
#include "tunnel/linux/device/hook_rules.h"
#include "tunnel/linux/device/offload_rules.h"
#include "tunnel/linux/device/sampled_log.h"
#include "tunnel/linux/nft/packet_shape.h"
#include "tunnel/policy/shadowing.h"
#include "tunnel/wire/protocols.h"

namespace fectun {
namespace {

using nft::big_endian;
using nft::in_ip;
using nft::native;
using nft::Shape;

// Just ahead of the hook table's chains, which would hide whose a frame is.
constexpr int kBeforeHookIn = kFirstAtHook - 1;
constexpr int kBeforeHookOut = kLastAtHook - 1;
// After the firewall, and before source NAT.
constexpr int kStrayPriority = 89;
constexpr int kBeforeWatching = -491;
constexpr uint32_t kMostNoted = 262144;
// An application answers at once. This is short, since a scan of the host fills the set.
constexpr Duration kArrivalMemory = 20s;
// Past this, new flows go directly, and the daemon is spared a flood.
constexpr unsigned kFirstPacketsPerSecond = 500;
constexpr Duration kTimeToHook = 250ms;
constexpr SampledLog kLater{Logged::kCandidate, 2, 2};
constexpr SampledLog kAnswers{Logged::kDirectAnswer, 20, 4};
constexpr SampledLog kStrays{Logged::kStray, 10, 2};

// As wire::opens_meeting(). `udp` is the whole of that header.
std::vector<nft::Rule> meeting_openings(const nft::Field& udp) {
  const auto at = [&](uint32_t offset, uint32_t size) {
    return nft::Field{udp.source, udp.at + offset, size};
  };
  std::vector<nft::Rule> openings{nft::Rule().is(at(8, 4), big_endian(wire::kDiscordOpening, 4))};
  for (const uint16_t type : wire::kOpeningStunTypes)
    openings.emplace_back()
        .is(at(12, 4), big_endian(wire::kStunCookie, 4))
        .is(at(8, 2), big_endian(type, 2));
  for (const PortRange range : wire::kMeetingPorts)
    openings.emplace_back().between(at(2, 2), big_endian(range.first, 2),
                                    big_endian(range.last, 2));
  return openings;
}

// A packet has one of the rule's ports if it passes any of these.
std::vector<nft::Rule> with_ports_of(const Rule& rule, const nft::Rule& test,
                                     const nft::Key& flow) {
  if (rule.ports.empty()) return {test};
  std::vector<nft::Rule> tests;
  for (const PortRange range : merge_ranges(rule.ports)) {
    for (const nft::Field& port : {flow[1], flow[3]})
      tests.emplace_back(test).between(port, big_endian(range.first, 2), big_endian(range.last, 2));
  }
  return tests;
}

// One shape's rules in the table of the family netdev.
class RelayChains {
 public:
  RelayChains(const Shape& shape, const Fixtures& fixtures, nft::Batch& batch)
      : shape_(shape),
        family_(shape.family),
        fixtures_(fixtures),
        batch_(batch),
        flow_(shape.flow()),
        socket_{flow_[0], flow_[1]},
        destination_{flow_[2], flow_[3]},
        datagram_{family_.source, family_.destination, family_.v4 ? in_ip(4, 2) : in_ip(44, 4)} {}

  void define_sets(const std::vector<Rule>& rules) {
    batch_.add_set(set(relay_sets::kFlows), flow_);
    batch_.add_set(set(relay_sets::kSockets), socket_);
    batch_.add_set(set(relay_sets::kDestinations), destination_);
    batch_.add_set(set(relay_sets::kPeerAddresses), {family_.destination});
    for (const char* name : {relay_sets::kPeerNetworks, relay_sets::kLans})
      batch_.add_networks(set(name), family_, {});
    batch_.add_networks(set("private"), family_, non_public_networks());
    for (size_t index = 0; index < rules.size(); ++index)
      batch_.add_networks(networks_of(index), family_, outermost_networks(rules[index].networks));
    batch_.add_set(set("seen"), flow_, {.size = kMostNoted, .timeout = Candidate::kMemory});
    batch_.add_set(set("others"), socket_, {.size = kMostNoted, .timeout = Candidate::kMemory});
    batch_.add_set(set("arrived"), flow_, {.size = kMostNoted, .timeout = kArrivalMemory});
    batch_.add_set(set("on_trial"), socket_,
                   {.size = kMostNoted, .timeout = Candidate::kTrialTime});
    batch_.add_set(set("fragments"), datagram_, {.size = 16384, .timeout = 250ms});
  }

  void define_leaving(const std::vector<Rule>& rules) {
    kLater.define(chain("show"), shape_.flow_at_device(), fixtures_.log_group, batch_);
    define_taking();
    define_candidates();
    begin("leaving");
    batch_.add_rule("leaving", shape_.if_udp().go_to(current_));
    if (has_fragments()) {
      const nft::Rule if_later = nft::Rule().has_any(fragment_field(), offset_bits());
      add(nft::Rule(if_later).in(datagram_, set("fragments")).forward_to(fixtures_.tun));
      add(nft::Rule(if_later).accept());
    }
    add(nft::Rule().is(socket_[1], big_endian(fixtures_.listen_port, 2)).accept());
    add(kHookLease.if_held().in(flow_, set(relay_sets::kFlows)).go_to(chain("show_and_take")));
    add(nft::Rule().in(flow_, set("seen")).go_to(chain("later")));
    add(nft::Rule().in(destination_, set(relay_sets::kDestinations)).go_to(chain("first")));
    add(nft::Rule().in({family_.destination}, set(relay_sets::kLans)).accept());
    for (const char* sockets : {relay_sets::kSockets, "on_trial"})
      add(nft::Rule().in(socket_, set(sockets)).go_to(chain("candidate")));
    for (const char* peers : {relay_sets::kPeerNetworks, relay_sets::kPeerAddresses})
      add(nft::Rule().in({family_.destination}, set(peers)).accept());
    for (size_t index = 0; index < rules.size(); ++index) {
      if (rules[index].names_provider())
        add_named(nft::Rule().in({family_.destination}, networks_of(index)), rules[index]);
    }
    add(nft::Rule().in({family_.destination}, set("private")).accept());
    for (const Rule& rule : rules) {
      if (rule.traffic == Traffic::kAny && !rule.names_provider()) add_named({}, rule);
    }
    if (std::ranges::count(rules, Traffic::kMeetings, &Rule::traffic) > 0) add_meetings();
  }

  void define_arriving() {
    const nft::Key reverse{flow_[2], flow_[3], flow_[0], flow_[1]};
    kAnswers.define(chain("answer"), reverse, fixtures_.log_group, batch_);
    begin("arriving");
    batch_.add_rule("arriving", shape_.if_udp().go_to(current_));
    if (has_fragments()) add(nft::Rule().has_any(fragment_field(), offset_bits()).accept());
    add(nft::Rule().is(destination_[1], big_endian(fixtures_.listen_port, 2)).accept());
    add(dealt_with(nft::Rule().in(reverse, set(relay_sets::kFlows))).go_to(chain("answer")));
    add(nft::Rule().remember(reverse, set("arrived")));
  }

 private:
  std::string set(const std::string& stem) const { return family_.named(stem); }
  std::string chain(const std::string& stem) const { return shape_.chain(stem); }
  std::string networks_of(size_t rule) const { return set(fmt::format("rule{}_networks", rule)); }
  void begin(const std::string& stem) { batch_.add_chain(current_ = chain(stem)); }
  void add(const nft::Rule& rule) { batch_.add_rule(current_, rule); }
  bool has_fragments() const { return shape_.udp != nft::kV6.udp; }
  nft::Field fragment_field() const { return in_ip(family_.v4 ? 6 : 42, 2); }
  nft::Value offset_bits() const { return big_endian(family_.v4 ? 0x1fff : 0xfff8, 2); }

  // Only a first fragment has ports, and the rest follow it.
  void define_taking() {
    begin("take");
    if (has_fragments()) {
      add(nft::Rule()
              .has_any(fragment_field(), big_endian(family_.v4 ? 0x2000 : 1, 2))
              .remember(datagram_, set("fragments")));
    }
    add(nft::Rule().forward_to(fixtures_.tun));
    begin("show_and_take");
    add(nft::Rule().jump(chain("show")));
    add(nft::Rule().go_to(chain("take")));
  }

  // The daemon decides. Until it has, the socket is on trial, and its packets are diverted.
  void define_candidates() {
    begin("later");
    add(nft::Rule().remember(flow_, set("seen")));
    add(kHookLease.if_held().in(socket_, set("on_trial")).go_to(chain("show_and_take")));
    add(nft::Rule().go_to(chain("show")));

    begin("first");
    add(nft::Rule().in(flow_, set("arrived")).go_to(chain("later")));
    add(nft::Rule()
            .exceeds({nft::kInputDevice}, "first_packets", kFirstPacketsPerSecond,
                     kFirstPacketsPerSecond)
            .go_to(chain("later")));
    add(kHookLease.if_held()
            .remember(flow_, set("seen"))
            .remember(socket_, set("on_trial"))
            .log(fixtures_.log_group, prefix_of(Logged::kFirstCandidate))
            .go_to(chain("take")));
    add(nft::Rule().go_to(chain("later")));

    begin("candidate");
    add(nft::Rule().in({nft::kOutputName}, relay_sets::kWarmingUp).go_to(chain("later")));
    add(nft::Rule().go_to(chain("first")));
  }

  // The daemon checks the rest of the rule.
  void add_named(const nft::Rule& test, const Rule& rule) {
    for (nft::Rule& each : with_ports_of(rule, test, flow_)) add(each.go_to(chain("candidate")));
  }

  // If the set of other sockets is full, a first packet cannot be told.
  void add_meetings() {
    for (nft::Rule& opening : meeting_openings(in_ip(shape_.udp, 8))) {
      add(nft::Rule(opening).not_in(socket_, set("others")).go_to(chain("candidate")));
      add(opening.go_to(chain("later")));
    }
    add(nft::Rule().remember(socket_, set("others")));
  }

  const Shape& shape_;
  const nft::Family& family_;
  const Fixtures& fixtures_;
  nft::Batch& batch_;
  nft::Key flow_;
  nft::Key socket_;
  nft::Key destination_;
  nft::Key datagram_;
  std::string current_;
};

}  // namespace

void define_relay_table(const std::vector<Rule>& rules, const Fixtures& fixtures,
                        nft::Batch& batch) {
  define_hook_lease(fixtures, kBeforeHookIn, batch);
  batch.add_set(relay_sets::kWarmingUp, {nft::kOutputName},
                {.size = 1024, .timeout = Candidate::kWarmUp});
  batch.add_set("first_packets", {nft::kInputDevice}, {.size = 64, .timeout = 2s});
  for (const char* chain : {"leaving", "arriving"}) batch.add_chain(chain);
  for (const nft::Field& field : {nft::kPacketMark, nft::kPriority})
    batch.add_rule("leaving", nft::Rule().is(field, native(fixtures.cookie())).accept());
  for (const Shape* shape : {&nft::kV4, &nft::kV6, &nft::kV6Fragment}) {
    RelayChains chains(*shape, fixtures, batch);
    if (shape != &nft::kV6Fragment) chains.define_sets(rules);
    chains.define_leaving(rules);
    chains.define_arriving();
  }
}

std::array<std::string, 2> relay_chains_of(uint32_t device) {
  return {fmt::format("ingress_{}", device), fmt::format("egress_{}", device)};
}

void define_relay_device(uint32_t device, const LinkInfo& link, nft::Batch& batch) {
  const auto [ingress, egress] = relay_chains_of(device);
  batch.add_chain(ingress, {{NF_NETDEV_INGRESS, kBeforeHookIn, link.name}});
  batch.add_rule(ingress, if_delivered_at(device).accept());
  batch.add_rule(ingress, nft::Rule().go_to("arriving"));
  define_egress(egress, link, kBeforeHookOut, batch);
  batch.add_element(relay_sets::kWarmingUp, nft::padded(link.name));
}

void define_relay_answers(const Fixtures& fixtures, nft::Batch& batch) {
  define_prerouting(fixtures, kBeforeWatching, batch);
  for (const nft::Family& family : nft::kFamilies) {
    const nft::Key flow = family.flow();
    const nft::Key reverse{flow[2], flow[3], flow[0], flow[1]};
    batch.add_set(family.named(relay_sets::kFlows), flow);
    kAnswers.define(family.named("answer"), reverse, fixtures.log_group, batch);
    batch.add_rule(
        "arriving",
        nft::Rule().in(reverse, family.named(relay_sets::kFlows)).go_to(family.named("answer")));
  }
}

// That is decided before the daemon has seen the flow, so it covers all that it might relay.
void define_relay_exemption(const std::vector<Rule>& rules, nft::Batch& batch) {
  define_offload_exemption(batch);
  for (const nft::Family& family : nft::kFamilies) {
    const nft::Key socket{family.source, nft::kSourcePort};
    const std::string sockets = family.named("candidates");
    batch.add_set(sockets, socket, {.size = kMostNoted, .timeout = Candidate::kMemory});
    const auto add = [&](nft::Rule test) {
      batch.add_rule("new", test.remember(socket, sockets).go_to("no_offload"));
    };
    add(nft::Rule().in(socket, sockets));
    for (size_t index = 0; index < rules.size(); ++index) {
      const Rule& rule = rules[index];
      if (rule.traffic == Traffic::kMeetings) continue;
      nft::Rule test;
      if (rule.names_provider()) {
        const std::string networks = family.named(fmt::format("rule{}_networks", index));
        batch.add_networks(networks, family, outermost_networks(rule.networks));
        test.in({family.destination}, networks);
      }
      std::ranges::for_each(with_ports_of(rule, test, family.flow()), add);
    }
    if (std::ranges::count(rules, Traffic::kMeetings, &Rule::traffic) > 0)
      std::ranges::for_each(meeting_openings({nft::Field::kTransport, 0, 8}), add);
  }
}

// Its packets would show the far end another address, so they are dropped for a moment.
void define_relay_strays(const Fixtures& fixtures, nft::Batch& batch) {
  const nft::Key device{nft::kOutputName};
  batch.add_set(relay_sets::kHooked, device);
  batch.add_set("met", device, {.size = 1024, .timeout = Candidate::kMemory});
  batch.add_set("awaited", device, {.size = 1024, .timeout = kTimeToHook});
  kStrays.define("show", device, fixtures.log_group, batch);
  batch.add_chain("stray");
  batch.add_rule("stray", nft::Rule().not_in(device, "met").remember(device, "awaited"));
  batch.add_rule("stray", nft::Rule().remember(device, "met").jump("show"));
  batch.add_rule("stray", nft::Rule().in(device, "awaited").drop());
  batch.add_chain("postrouting", {{NF_INET_POST_ROUTING, kStrayPriority}});
  const auto add = [&](const nft::Rule& rule) { batch.add_rule("postrouting", rule); };
  add(nft::Rule().is_not(nft::kProtocol, {IPPROTO_UDP}).accept());
  add(nft::Rule().in(device, relay_sets::kHooked).accept());
  for (const nft::Family& family : nft::kFamilies) {
    const nft::Key from_any_address{nft::kSourcePort, family.destination, nft::kDestinationPort};
    batch.add_set(family.named(relay_sets::kInsideFlows), family.flow());
    batch.add_set(family.named(relay_sets::kOwnFlows), from_any_address);
    add(nft::Rule()
            .of(family)
            .in(family.flow(), family.named(relay_sets::kInsideFlows))
            .go_to("stray"));
    add(nft::Rule()
            .of(family)
            .is(nft::kInputDevice, native(0))
            .in(from_any_address, family.named(relay_sets::kOwnFlows))
            .go_to("stray"));
  }
}

}  // namespace fectun
