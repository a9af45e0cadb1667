#include "tunnel/engine/host/local_links.h"

namespace fectun {
namespace {

// Returns whether the link has addresses of that family, and none is among those that it had first.
// A floating or a temporary address thus comes and goes unnoticed.
bool follow_addresses(LocalLink& link, bool v4) {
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

}  // namespace

void LocalLinks::update(const std::vector<LinkPolicy>& listed, const DeviceStates& states) {
  std::vector<LocalLink> updated;
  for (const LinkPolicy& policy : listed) {
    const auto state = states.find(policy.device);
    LocalLink link{policy, state != states.end() ? state->second : DeviceState{}};
    size_t changes = 0;
    if (const LocalLink* before = find(named(policy.device))) {
      changes = before->tag >> wire::kLinkIndexBits;
      link.first_addresses = before->first_addresses;
    }
    for (const bool v4 : {true, false}) changes += follow_addresses(link, v4) ? 1 : 0;
    link.tag = static_cast<wire::LinkTag>(changes << wire::kLinkIndexBits | updated.size());
    updated.push_back(std::move(link));
  }
  links_ = std::move(updated);
}

}  // namespace fectun
