// The links that the policy lists, as the host has them now.
#pragma once

#include <algorithm>
#include <map>

#include "tunnel/wire/frames.h"

namespace fectun {

struct DeviceState {
  uint32_t index = 0;  // 0 if there is no such device
  bool has_carrier = false;
  std::vector<Address> addresses{};

  bool operator==(const DeviceState&) const = default;
};
using DeviceStates = std::map<std::string, DeviceState>;  // by name

struct LocalLink : LinkPolicy, DeviceState {
  wire::LinkTag tag = 0;
  std::vector<Address> first_addresses{};  // under that tag
  wire::Allowance allowance{};

  bool has(const Address& address) const { return std::ranges::count(addresses, address) > 0; }
  bool reaches(const Address& remote) const {
    return has_carrier && std::ranges::count(addresses, remote.is_v4(), &Address::is_v4) > 0;
  }
  bool carries_tunnel(const Address& remote) const {
    return reaches(remote) && allowance != wire::Allowance::kNothing;
  }
};

class LocalLinks {
 public:
  void update(const std::vector<LinkPolicy>& listed, const DeviceStates& states) {
    std::vector<LocalLink> updated;
    for (const LinkPolicy& policy : listed) {
      const auto state = states.find(policy.device);
      LocalLink link{policy, state != states.end() ? state->second : DeviceState{}};
      size_t changes = 0;
      if (const LocalLink* before = find(named(policy.device))) {
        changes = before->tag >> wire::kLinkIndexBits;
        link.first_addresses = before->first_addresses;
        link.allowance = before->allowance;
      }
      for (const bool v4 : {true, false}) changes += follow_addresses(link, v4) ? 1 : 0;
      link.tag = static_cast<wire::LinkTag>(changes << wire::kLinkIndexBits | updated.size());
      updated.push_back(std::move(link));
    }
    links_ = std::move(updated);
  }

  void set_allowance(wire::LinkIndex link, wire::Allowance allowance) {
    links_[link].allowance = allowance;
  }
  bool has_limits() const {
    return std::ranges::any_of(links_,
                               [](const LocalLink& link) { return link.monthly_limit != 0; });
  }

  bool empty() const { return links_.empty(); }
  wire::LinkIndex size() const { return static_cast<wire::LinkIndex>(links_.size()); }
  // Null for wire::kUnlisted.
  const LocalLink* find(wire::LinkIndex link) const {
    return link < size() ? &links_[link] : nullptr;
  }
  wire::LinkIndex with_device(uint32_t index) const {
    return first_that([&](const LocalLink& link) { return index != 0 && link.index == index; });
  }
  wire::LinkTag tag_of(wire::LinkIndex link) const {
    return link < size() ? links_[link].tag : wire::kUnlisted;
  }
  wire::LinkIndex named(std::string_view device) const {
    return first_that([&](const LocalLink& link) { return link.device == device; });
  }
  bool has(const Address& address) const {
    return first_that([&](const LocalLink& link) { return link.has(address); }) != wire::kUnlisted;
  }
  // Where to make a packet from there arrive. The kernel drops it at a device with no carrier.
  uint32_t device_for(wire::LinkIndex wanted, const Address& source) const {
    if (wanted >= size() || !links_[wanted].reaches(source))
      wanted = first_that([&](const LocalLink& link) { return link.reaches(source); });
    if (wanted == wire::kUnlisted) wanted = first_that(std::mem_fn(&LocalLink::has_carrier));
    return wanted == wire::kUnlisted ? 0 : links_[wanted].index;
  }
  // Those that can be sent on towards there, in order of preference.
  std::vector<wire::LinkIndex> reaching(const Address& remote) const {
    std::vector<wire::LinkIndex> usable;
    for (const bool metered : {false, true}) {
      for (wire::LinkIndex link = 0; link < size(); ++link) {
        if (links_[link].metered == metered && links_[link].carries_tunnel(remote))
          usable.push_back(link);
      }
    }
    return usable;
  }

 private:
  // Returns whether the link has addresses of that family, and none is among those that it had
  // first. A floating or a temporary address thus comes and goes unnoticed.
  static bool follow_addresses(LocalLink& link, bool v4) {
    const auto of_family = [=](const Address& address) { return address.is_v4() == v4; };
    const auto is_kept = [&](const Address& address) {
      return of_family(address) && link.has(address);
    };
    if (std::ranges::none_of(link.addresses, of_family) ||
        std::ranges::any_of(link.first_addresses, is_kept))
      return false;
    const bool had_others = std::erase_if(link.first_addresses, of_family) > 0;
    std::ranges::copy_if(link.addresses, std::back_inserter(link.first_addresses), of_family);
    return had_others;
  }

  template <typename Test>
  wire::LinkIndex first_that(Test test) const {
    const auto found = std::ranges::find_if(links_, test);
    return found == links_.end() ? wire::kUnlisted
                                 : static_cast<wire::LinkIndex>(found - links_.begin());
  }

  std::vector<LocalLink> links_;
};

}  // namespace fectun
