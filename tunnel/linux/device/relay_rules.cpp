#include "tunnel/linux/device/relay_rules.h"

#include "tunnel/base/presence.h"
#include "tunnel/base/text.h"
#include "tunnel/linux/device/relay_chains.h"

namespace fectun {
namespace {

nft::Value value_of_end(const Endpoint& end) {
  return nft::joined({nft::value_of(end.address.bytes()), nft::big_endian(end.port, 2)});
}

void replace_networks(const char* stem, const std::vector<Network>& networks, nft::Batch& batch) {
  for (const nft::Family& family : nft::kFamilies) {
    batch.flush_set(family.named(stem));
    batch.add_networks(family.named(stem), family, networks);
  }
}

}  // namespace

RelayRules::RelayRules(const std::string& tun_name)
    : name_("fectun_" + tun_name + "_relay"), table_({NFPROTO_NETDEV, name_}) {}

void RelayRules::set_rules(std::vector<Rule> rules) {
  std::erase_if(rules, [](const Rule& rule) { return rule.via.empty() || rule.exclude; });
  // What the kernel is not told must not cost it what it has noted.
  for (Rule& rule : rules) {
    rule.name.clear();
    rule.via = {""};
    rule.protection = {};
  }
  if (std::exchange(rules_, rules) != rules) is_stale_ = true;
}

void RelayRules::set_relayed(const RelayedPlace& place, bool relayed) {
  if (set_presence(places_, place, relayed)) count(place, relayed);
}

void RelayRules::release_all() {
  for (const RelayedPlace& place : std::exchange(places_, {})) count(place, false);
  set_rules({});
}

void RelayRules::count(const RelayedPlace& place, bool present) {
  const auto& [source, destination] = place.key;
  const auto count_in = [&](uint8_t table, const char* stem, const nft::Value& key) {
    const Element element{table, nft::family_of(source.address).named(stem), key};
    if (present ? ++elements_[element] > 1 : --elements_[element] > 0) return;
    if (!present) elements_.erase(element);
    if (changes_.erase(element) == 0) changes_[element] = present;
  };
  for (const uint8_t table : {NFPROTO_NETDEV, NFPROTO_INET})
    count_in(table, relay_sets::kFlows, nft::value_of(place.key));
  count_in(NFPROTO_NETDEV, relay_sets::kSockets, value_of_end(source));
  count_in(NFPROTO_NETDEV, relay_sets::kDestinations, value_of_end(destination));
  count_in(NFPROTO_INET, relay_sets::kInsideFlows,
           nft::value_of(FlowKey{place.inside, destination}));
  if (!place.is_own) return;
  count_in(NFPROTO_INET, relay_sets::kOwnFlows,
           nft::joined({nft::big_endian(place.inside.port, 2), value_of_end(destination)}));
}

void RelayRules::commit(const Layout& layout) {
  if (!is_stale_ && exists_) {
    try {
      update(layout);
    } catch (const UserError&) {
      is_stale_ = true;
    }
  }
  if (is_stale_) rebuild(layout);
  is_stale_ = false;
  changes_.clear();
}

void RelayRules::rebuild(const Layout& layout) {
  nft::Batch batch = table_.batch();
  for (const uint8_t family : {NFPROTO_INET, NFPROTO_NETDEV}) {
    turn_to(family, batch);
    if (exists_) batch.delete_table();
    if (rules_.empty()) continue;
    batch.add_table();
    if (family == NFPROTO_NETDEV) {
      define_relay_table(rules_, layout.fixtures, batch);
    } else {
      define_relay_strays(layout.fixtures, batch);
      define_relay_answers(layout.fixtures, batch);
    }
  }
  written_ = {};
  changes_.clear();
  for (const auto& [element, users] : elements_) changes_[element] = true;
  if (!rules_.empty()) add_changes(layout, batch);
  table_.commit(batch);
  exists_ = !rules_.empty();
}

void RelayRules::update(const Layout& layout) {
  drop_devices(layout.hooked);
  nft::Batch batch = table_.batch();
  add_changes(layout, batch);
  table_.commit(batch);
}

// Each alone, since some kernels remove a device's chains with it.
void RelayRules::drop_devices(const Devices& hooked) {
  std::erase_if(written_.hooked, [&](const auto& written) {
    const auto& [device, link] = written;
    if (hooked.contains(device) && hooked.at(device).name == link.name) return false;
    changes_[{NFPROTO_INET, relay_sets::kHooked, nft::padded(link.name)}] = false;
    for (const std::string& chain : relay_chains_of(device)) {
      nft::Batch batch = table_.batch();
      batch.delete_chain(chain);
      try {
        table_.commit(batch);
      } catch (const UserError&) {
        // It has gone already.
      }
    }
    return true;
  });
}

void RelayRules::add_changes(const Layout& layout, nft::Batch& batch) {
  turn_to(NFPROTO_INET, batch);
  if (layout.may_offload && !std::exchange(written_.may_offload, true))
    define_relay_exemption(rules_, batch);
  turn_to(NFPROTO_NETDEV, batch);
  for (const auto& [device, link] : layout.hooked) {
    if (!written_.hooked.emplace(device, link).second) continue;
    define_relay_device(device, link, batch);
    changes_[{NFPROTO_INET, relay_sets::kHooked, nft::padded(link.name)}] = true;
  }
  if (std::exchange(written_.networks, layout.networks) != layout.networks)
    replace_networks(relay_sets::kPeerNetworks, layout.networks, batch);
  if (std::exchange(written_.lans, layout.lans) != layout.lans)
    replace_networks(relay_sets::kLans, layout.lans, batch);
  std::vector<Address> changed;
  std::ranges::set_symmetric_difference(written_.addresses, layout.addresses,
                                        std::back_inserter(changed));
  for (const Address& address : changed) {
    const bool present = layout.addresses.contains(address);
    set_presence(written_.addresses, address, present);
    batch.change_element(nft::family_of(address).named(relay_sets::kPeerAddresses),
                         nft::value_of(address.bytes()), present);
  }
  for (const auto& [element, present] : changes_) {
    const auto& [table, set, key] = element;
    turn_to(table, batch);
    batch.change_element(set, key, present);
  }
}

}  // namespace fectun
