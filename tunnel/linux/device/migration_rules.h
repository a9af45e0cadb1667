// Recognises a taken flow on another link, before NAT hides which flow it is.
#pragma once

#include <map>
#include <set>

#include "tunnel/base/presence.h"
#include "tunnel/engine/host/device_output.h"
#include "tunnel/linux/links.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

// These sets and rules, in the watch table, give such packets a priority that the hook table takes.
class MigrationSets {
 public:
  // A chain of that name, for what leaves by a listed link.
  void define(const std::string& chain, uint32_t priority, const Devices& hooked,
              nft::Batch& batch) const {
    using nft::Rule;
    batch.add_chain(chain);
    for (const nft::Family& family : nft::kFamilies) {
      nft::Key at_home = family.flow();
      at_home.push_back(nft::kOutputName);
      const nft::Key from_any_address{nft::kSourcePort, family.destination, nft::kDestinationPort};
      batch.add_set(family.named("at_home"), at_home);
      batch.add_set(family.named("followed"), family.flow());
      batch.add_set(family.named("own"), from_any_address);
      batch.add_rule(chain, Rule().of(family).in(at_home, family.named("at_home")).accept());
      for (Rule rule : {Rule().of(family).in(family.flow(), family.named("followed")),
                        Rule()
                            .of(family)
                            .is(nft::kInputDevice, nft::native(0))
                            .in(from_any_address, family.named("own"))})
        batch.add_rule(chain, rule.assign(nft::kPriority, nft::native(priority)).accept());
    }
    for (const auto& [element, users] : elements_) write(element, true, hooked, batch);
  }

  void change(const MigrationRule& flow, bool present, const Devices& hooked, nft::Batch& batch) {
    if (!set_presence(flows_, flow, present)) return;
    const auto& [source, destination] = flow.before_nat;
    const auto count = [&](const char* stem, const nft::Value& key,
                           std::optional<uint32_t> device = {}) {
      const auto entry =
          elements_.try_emplace({nft::family_of(source.address).named(stem), key, device}).first;
      if (present ? ++entry->second > 1 : --entry->second > 0) return;
      write(entry->first, present, hooked, batch);
      if (!present) elements_.erase(entry);
    };
    count("at_home", nft::value_of(flow.before_nat), flow.device);
    if (flow.is_exempt) return;
    count("followed", nft::value_of(flow.before_nat));
    if (!flow.is_own) return;
    count("own",
          nft::joined({nft::big_endian(source.port, 2), nft::value_of(destination.address.bytes()),
                       nft::big_endian(destination.port, 2)}));
  }

  void clear(const Devices& hooked, nft::Batch& batch) {
    for (const MigrationRule& flow : std::set(flows_)) change(flow, false, hooked, batch);
  }

 private:
  // A set, a key, and the device whose name ends that key.
  using Element = std::tuple<std::string, nft::Value, std::optional<uint32_t>>;

  static void write(const Element& element, bool present, const Devices& hooked,
                    nft::Batch& batch) {
    const auto& [set, key, device] = element;
    if (!device) return batch.change_element(set, key, present);
    if (const auto link = hooked.find(*device); link != hooked.end())
      batch.change_element(set, nft::joined({key, nft::padded(link->second.name)}), present);
  }

  std::set<MigrationRule> flows_;
  std::map<Element, size_t> elements_;  // two flows may share one
};

}  // namespace fectun
