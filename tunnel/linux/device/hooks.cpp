#include "tunnel/linux/device/hooks.h"

#include "tunnel/base/presence.h"
#include "tunnel/base/text.h"
#include "tunnel/linux/device/hook_rules.h"
#include "tunnel/linux/device/watch_rules.h"

namespace fectun {

void HookChanges::merge(const HookChanges& later) {
  for (const auto& [flow, present] : later.taken) taken[flow] = present;
  for (const auto& [address, present] : later.addresses) addresses[address] = present;
  for (const auto& [rule, present] : later.migrations) migrations[rule] = present;
  for (const auto& [place, present] : later.relayed) relayed[place] = present;
  if (later.rules) rules = later.rules;
  if (later.lans) lans = later.lans;
  if (later.links) links = later.links;
  if (later.networks) networks = later.networks;
  if (later.exits) exits = later.exits;
  releases_all = releases_all || later.releases_all;
}

Hooks::Hooks(const Fixtures& fixtures)
    : layout_{fixtures},
      injector_(fixtures.tap),
      watch_table_({NFPROTO_INET, "fectun_" + fixtures.name + "_watch"}),
      hook_table_({NFPROTO_NETDEV, "fectun_" + fixtures.name}),
      relay_rules_(fixtures.name) {}

void Hooks::apply(const HookChanges& changes) {
  try {
    make(changes);
    relay_rules_.commit(layout_, [this] { return tap_name(); });
  } catch (const UserError&) {
    // A device may have gone since it was looked up, as links do.
    if (!changes.exits) throw;
    choose_devices(*changes.exits);
    rebuild();
    relay_rules_.commit(layout_, [this] { return tap_name(); });
  }
}

void Hooks::make(const HookChanges& changes) {
  nft::Batch watch = watch_table_.batch();
  nft::Batch hook = hook_table_.batch();
  for (const auto& [address, watched] : changes.addresses) {
    if (!set_presence(layout_.addresses, address, watched)) continue;
    for (nft::Batch* batch : {&watch, &hook}) change_address(address, watched, *batch);
  }
  for (const auto& [flow, taken] : changes.taken) {
    if (set_presence(layout_.taken, flow, taken)) change_taken(flow, taken, hook);
  }
  for (const auto& [flow, present] : changes.migrations)
    layout_.migrations.change(flow, present, watch);
  for (const auto& [place, present] : changes.relayed) relay_rules_.set_relayed(place, present);
  if (changes.rules) relay_rules_.set_rules(*changes.rules);
  if (changes.lans) layout_.lans = *changes.lans;
  if (changes.links && std::exchange(layout_.links, *changes.links) != layout_.links) stale_ = true;
  if (changes.releases_all) {
    relay_rules_.release_all();
    layout_.migrations.clear(watch);
    for (const TakenFlow& flow : std::exchange(layout_.taken, {})) change_taken(flow, false, hook);
  }
  if (changes.networks && *changes.networks != layout_.networks) {
    layout_.networks = *changes.networks;
    for (nft::Batch* batch : {&watch, &hook}) set_networks(layout_.networks, *batch);
  }
  if (changes.exits) choose_devices(*changes.exits);
  if (stale_) return rebuild();
  try {
    hook_table_.commit(hook);
    watch_table_.commit(watch);
  } catch (const UserError&) {
    rebuild();
  }
}

void Hooks::choose_devices(const std::set<uint32_t>& exits) {
  const bool was_stale = std::exchange(stale_, true);
  Devices hooked;
  std::set<uint32_t> indexes;
  for (const uint32_t device : exits) {
    std::optional<LinkInfo> link = find_link(netlink_, device);
    if (!link) continue;
    if (link->kind == "vrf") {
      passed_over_.insert(device);
      continue;
    }
    link->up = true;  // hooks outlast its being down
    hooked[device] = *link;
    indexes.insert(device);
  }
  const bool changed = std::exchange(layout_.hooked, hooked) != hooked;
  raise_device(netlink_, layout_.fixtures.tap, 1);
  injector_.lead_to(indexes);
  stale_ = was_stale || changed;
}

void Hooks::rebuild() {
  stale_ = true;
  try {
    write_tables();
  } catch (const UserError&) {
    // A kernel without IPsec refuses the rules that ask about it, so the first build is retried
    // without.
    if (watch_table_.exists() || !std::exchange(layout_.has_ipsec, false)) throw;
    write_tables();
  }
  stale_ = false;
}

void Hooks::write_tables() {
  watch_table_.replace([&](nft::Batch& batch) { define_watch_table(layout_, batch); });
  hook_table_.replace([&](nft::Batch& batch) { define_hook_table(layout_, tap_name(), batch); });
}

std::string Hooks::tap_name() {
  return find_link(netlink_, layout_.fixtures.tap).value_or(LinkInfo{}).name;
}

}  // namespace fectun
