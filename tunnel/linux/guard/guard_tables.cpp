#include "tunnel/linux/guard/guard_tables.h"

#include <net/if.h>

#include <algorithm>
#include <ranges>
#include <utility>

#include "tunnel/linux/device/features.h"
#include "tunnel/linux/sockets.h"
#include "tunnel/policy/shadowing.h"

namespace fectun {
namespace {

GuardLayout lay_out(const Guard& guard) {
  const Policy& policy = guard.policy();
  GuardLayout layout{{}, policy.rules, {}, policy.interface, policy.listen_port};
  // How a flow is protected makes no difference here.
  for (Rule& rule : layout.rules) rule.protection = {};
  for (const PeerPolicy& peer : policy.peers) {
    const std::vector<Network> networks = guard.networks_of(peer);
    if (networks.empty()) continue;
    std::vector<size_t> indexes;
    for (size_t index = 0; index < policy.rules.size(); ++index) {
      if (policy.rules[index].applies_to(peer.name)) indexes.push_back(index);
    }
    std::ranges::copy(networks, std::back_inserter(layout.networks[indexes]));
  }
  for (auto& [indexes, networks] : layout.networks) networks = outermost_networks(networks);
  return layout;
}

void add_flow(const char* set, const FlowKey& flow, nft::Batch& batch) {
  batch.add_element(nft::family_of(flow.source.address).named(set), nft::value_of(flow));
}

}  // namespace

std::set<Lan> GuardTables::survey() {
  routes_ = list_routes(netlink_);
  const unsigned tun = if_nametoindex(interface_.c_str());
  std::erase_if(routes_, [=](const HostRoute& route) {
    return route.device == tun || route.device == nft::kLoopback ||
           route.destination.address.is_link_local();
  });
  std::map<uint32_t, LinkInfo> links;
  std::vector<HostRoute> defaults;
  for (const HostRoute& route : routes_) {
    links[route.device];
    if (route.destination.prefix <= 1) defaults.push_back(route);
  }
  // A route's later hops, and a device that is about to get its routes.
  for (const LocalAddress& each : local_addresses()) {
    if (!each.address.is_link_local()) links[if_nametoindex(each.interface.c_str())];
  }
  devices_.clear();
  for (auto& [index, link] : links) {
    link = find_link(netlink_, index).value_or(LinkInfo{});
    if (!link.name.empty() && index != nft::kLoopback && index != tun) devices_[index] = link.name;
  }
  std::set<Lan> lans;
  for (const HostRoute& route : routes_) {
    const bool is_attached = route.is_on_link && links[route.device].ethernet;
    const auto goes_alike = [&](const HostRoute& other) {
      return other.device == route.device && (!route.gateway || other.gateway == route.gateway);
    };
    if (route.destination.prefix > 1 && (is_attached || std::ranges::none_of(defaults, goes_alike)))
      lans.insert({route.destination, is_attached});
  }
  return lans;
}

std::set<uint32_t> GuardTables::devices() const {
  if (!layout_) return {};
  const auto indexes = std::views::keys(layout_->devices);
  return {indexes.begin(), indexes.end()};
}

std::vector<nft::TableName> GuardTables::names() const {
  std::vector<nft::TableName> names;
  std::ranges::copy(guard_tables(interface_, false), std::back_inserter(names));
  if (fixtures_) std::ranges::copy(guard_tables(interface_, true), std::back_inserter(names));
  return names;
}

std::map<nft::TableName, uint64_t> GuardTables::find_ours() {
  std::map<nft::TableName, uint64_t> tables = table_.list_all();
  std::erase_if(tables, [ours = names()](const auto& table) {
    return std::ranges::count(ours, table.first) == 0;
  });
  return tables;
}

void GuardTables::apply(const Guard& guard) {
  GuardLayout layout = lay_out(guard);
  layout.devices = devices_;
  layout.has_ipsec = layout_ ? layout_->has_ipsec : !guard.is_empty() && kernel_has_ipsec();
  const std::set<FlowKey> flows = guard.flows();
  // A flow that is no longer proven must be forgotten as tagged too.
  if (layout == layout_ && find_ours() == handles_ && std::ranges::includes(flows, flows_) &&
      !guard.is_empty()) {
    nft::Batch batch = table_.batch();
    add_proven(flows_, flows, batch);
    table_.commit(batch);
  } else {
    rebuild(guard, layout);
  }
  flows_ = flows;
  if (fixtures_) route(guard);
}

// In one batch, so that there is no moment without a guard.
void GuardTables::rebuild(const Guard& guard, const GuardLayout& layout) {
  nft::Batch batch = table_.batch();
  for (const auto& [name, handle] : find_ours()) {
    batch.turn_to(name);
    batch.delete_table();
  }
  if (!guard.is_empty()) {
    // A flowtable may have these, and would never show them to the new rules. Their DSCP is not
    // known.
    std::set<FlowKey> tagged = flows_in_use();
    const std::set<FlowKey> proven = guard.flows();
    std::erase_if(tagged, [&](const FlowKey& flow) {
      if (proven.contains(flow)) return false;
      const FlowKey inside = conntrack_.opposite(flow.reversed()).value_or(flow);
      return !for_some_dscp([&](uint8_t tos) { return guard.covers(flow, inside, tos); });
    });
    const auto define = [&](const Fixtures* fixtures) {
      define_guard(layout, fixtures, batch);
      for (const FlowKey& flow : tagged) add_flow(kTaggedFlows, flow, batch);
    };
    define(nullptr);
    if (fixtures_) define(&*fixtures_);
    add_proven({}, proven, batch);
  }
  table_.commit(batch);
  layout_ = guard.is_empty() ? std::nullopt : std::optional(layout);
  handles_ = find_ours();
}

void GuardTables::add_proven(const std::set<FlowKey>& from, const std::set<FlowKey>& to,
                             nft::Batch& batch) const {
  for (const nft::TableName& name : names()) {
    batch.turn_to(name);
    for (const FlowKey& flow : to) {
      if (!from.contains(flow)) add_flow(kProvenFlows, flow, batch);
    }
  }
}

std::set<FlowKey> GuardTables::flows_in_use() {
  std::set<FlowKey> flows;
  for (const auto& [name, handle] : find_ours()) {
    if (name.family != NFPROTO_NETDEV) continue;
    for (const nft::Family& family : nft::kFamilies) {
      for (const auto& [flow, packets] : nft::Table(name).flows_in(family.named(kTaggedFlows)))
        flows.insert(flow);
    }
  }
  return flows;
}

// Without a route, the kernel refuses a packet before any rule can see it.
void GuardTables::route(const Guard& guard) {
  std::set<Network> unrouted;
  for (const PeerPolicy& peer : guard.policy().peers) {
    for (const Network& network : peer.direct ? std::vector<Network>{} : peer.networks) {
      const auto leads_there = [&](const HostRoute& each) {
        return each.destination.contains(network);
      };
      if (std::ranges::none_of(routes_, leads_there)) unrouted.insert(network);
    }
  }
  unrouted_.insert(unrouted.begin(), unrouted.end());
  for (const Network& network : std::exchange(unrouted_, unrouted))
    set_route(netlink_, network, fixtures_->tun, false, unrouted.contains(network));
}

void lift_guard(const std::optional<std::string>& interface) {
  nft::Table any({});
  nft::Batch batch = any.batch();
  for (const auto& [table, handle] : any.list_all()) {
    const bool is_a_guard = table.name.starts_with("fectun_") && table.name.ends_with("_guard");
    if (interface ? table.name != guard_tables(*interface, false)[0].name : !is_a_guard) continue;
    batch.turn_to(table);
    batch.delete_table();
  }
  any.commit(batch);
}

}  // namespace fectun
