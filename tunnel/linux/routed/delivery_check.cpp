#include "tunnel/linux/routed/delivery_check.h"

#include <fmt/core.h>

#include "tunnel/linux/sockets.h"

namespace fectun {
namespace {

constexpr Duration kCheckGap = 200ms;
// Longer than the gap, so that no packet that got through is missed.
constexpr Duration kThroughMemory = 300ms;
constexpr int kPacketsToCondemn = 2;
// Long enough for a slow flow to send again.
constexpr Duration kSuspicion = 10s;
constexpr Duration kMemory = 30s;
constexpr size_t kMostFlows = 65536;

// After the heartbeat is dropped, and before and after any firewall.
constexpr int kFirst = -490;
constexpr int kLast = 490;

std::string stage_name(size_t stage) {
  return fmt::format("stage{}", stage);
}

}  // namespace

std::string_view Undeliverable::cause_name() const {
  return std::array{"firewall", "rp_filter", "forwarding", "no_ipv6"}[static_cast<size_t>(cause)];
}

std::string_view Undeliverable::reason() const {
  return std::array{"a firewall rule drops it",
                    "the reverse-path filter drops it, or there is no route onward",
                    "it is for another host, and forwarding is off",
                    "IPv6 is off on fectun's device"}[static_cast<size_t>(cause)];
}

nft::TableName DeliveryCheck::table_name(const TunDevice& tun) {
  return {NFPROTO_INET, "fectun_" + tun.name + "_check"};
}

void DeliveryCheck::define_table(const TunDevice& tun, nft::Batch& batch) {
  batch.add_table();
  const auto add_stage = [&](size_t stage, std::initializer_list<uint32_t> hooks, int priority) {
    batch.add_chain(stage_name(stage));
    // Reading a port leaves out all fragments but the first.
    batch.add_rule(stage_name(stage),
                   nft::Rule().udp().is_not(nft::kDestinationPort, {0, 0}).count());
    for (const uint32_t hook : hooks) {
      const std::string chain = fmt::format("{}_hook{}", stage_name(stage), hook);
      batch.add_chain(chain, {{hook, priority}});
      batch.add_rule(
          chain,
          nft::Rule().is(nft::kInputDevice, nft::native(tun.index)).go_to(stage_name(stage)));
    }
  };
  add_stage(1, {NF_INET_PRE_ROUTING}, kFirst);
  add_stage(2, {NF_INET_PRE_ROUTING}, kLast);
  add_stage(3, {NF_INET_LOCAL_IN, NF_INET_FORWARD}, kFirst);
  add_stage(4, {NF_INET_LOCAL_IN, NF_INET_FORWARD}, kLast);
  for (const nft::Family& family : nft::kFamilies) {
    batch.add_set(family.named("through"), family.flow(),
                  {.size = kMostFlows, .timeout = kThroughMemory});
    batch.add_rule(stage_name(kStages),
                   nft::Rule().of(family).udp().remember(family.flow(), family.named("through")));
  }
}

void DeliveryCheck::on_written(const FlowKey& key, Time now) {
  ++written_;
  next_check_ = std::min(next_check_, now + kCheckGap);
  if (now < suspects_until_ && unconfirmed_.size() < kMostFlows && !consumed_.contains(key))
    ++unconfirmed_[key];
}

std::set<FlowKey> DeliveryCheck::check(Time now, const Trial& try_flows) {
  next_check_ = kNever;
  std::erase_if(dropped_, [&](const auto& way) { return now > way.second + kMemory; });
  std::erase_if(consumed_, [&](const auto& flow) { return now > flow.second + kMemory; });
  const Counts counts = read_counts();
  const Counts before = std::exchange(last_counts_, counts);
  if (counts.back() - before.back() < counts.front() - before.front()) {
    if (now >= suspects_until_) counts_before_suspicion_ = before;
    suspects_until_ = now + kSuspicion;
  }
  if (now >= suspects_until_) unconfirmed_.clear();
  std::set<FlowKey> written;
  for (const auto& [key, packets] : unconfirmed_) written.insert(key);
  if (!written.empty()) strike_off_those_through(written);

  std::set<FlowKey> suspects;
  for (const auto& [key, packets] : unconfirmed_) {
    if (packets >= kPacketsToCondemn) suspects.insert(key);
  }
  if (suspects.empty()) return {};
  // A module such as rtpengine's relays a call in the kernel, which looks like a drop. Unlike a
  // firewall, it passes STUN on.
  try_flows(suspects);
  strike_off_those_through(written);
  std::set<FlowKey> condemned;
  for (const FlowKey& key : suspects) {
    if (unconfirmed_.erase(key) == 0) {
      consumed_[key] = now;
    } else {
      condemned.insert(key);
      dropped_[{key.source.address, key.destination}] = now;
    }
  }
  if (!condemned.empty())
    latest_ = {*condemned.begin(), find_cause(*condemned.begin(), counts), now};
  return condemned;
}

void DeliveryCheck::strike_off_those_through(const std::set<FlowKey>& written) {
  const auto strike_off = [&](const FlowKey& key) {
    dropped_.erase({key.source.address, key.destination});
    unconfirmed_.erase(key);
  };
  // Where destination NAT has changed a flow, it is known by its source alone.
  std::set<Endpoint> translated;
  for (const nft::Family& family : nft::kFamilies) {
    for (const auto& [key, packets] : table_.flows_in(family.named("through"))) {
      strike_off(key);
      if (!written.contains(key)) translated.insert(key.source);
    }
  }
  for (const Endpoint& source : translated) {
    for (auto flow = unconfirmed_.lower_bound({source, {}});
         flow != unconfirmed_.end() && flow->first.source == source;
         flow = unconfirmed_.lower_bound({source, {}}))
      strike_off(FlowKey(flow->first));
  }
}

bool DeliveryCheck::is_dropped(const FlowKey& key, Time now) {
  const auto found = dropped_.find({key.source.address, key.destination});
  if (found == dropped_.end()) return false;
  suspects_until_ = now + kSuspicion;
  latest_->when = found->second = now;
  return true;
}

DeliveryCheck::Counts DeliveryCheck::read_counts() {
  std::map<std::string, uint64_t> by_chain = table_.counts();
  Counts counts{written_};
  for (size_t stage = 1; stage <= kStages; ++stage) counts[stage] = by_chain[stage_name(stage)];
  return counts;
}

Undeliverable::Cause DeliveryCheck::find_cause(const FlowKey& key, const Counts& counts) const {
  using Cause = Undeliverable::Cause;
  const Address& destination = key.destination.address;
  const auto setting = [&](std::string_view name) {
    return read_sysctl(
        fmt::format("net/ipv{}/conf/{}/{}", destination.is_v4() ? 4 : 6, tun_.name, name));
  };
  if (!destination.is_v4() && setting("disable_ipv6") != 0) return Cause::kNoIpv6;
  const auto seen = [&](size_t stage) { return counts[stage] - counts_before_suspicion_[stage]; };
  const bool lost_in_routing = 2 * (seen(2) - std::min(seen(2), seen(3))) > seen(0) - seen(kStages);
  if (!lost_in_routing) return Cause::kFirewall;
  const bool is_local =
      std::ranges::count(local_addresses(), destination, &LocalAddress::address) > 0;
  const bool forwards = destination.is_v4() ? setting("forwarding") != 0 : forwards_packets(false);
  return is_local || forwards ? Cause::kReversePath : Cause::kForwarding;
}

}  // namespace fectun
