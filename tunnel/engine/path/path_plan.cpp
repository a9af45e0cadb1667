#include "tunnel/engine/path/path_plan.h"

namespace fectun {
namespace {

// One address for each of the peer's links, unless the policy has it already.
void add_learnt(std::vector<Destination>& destinations, std::span<Path* const> open) {
  std::array<bool, wire::kUnlisted + 1> has_link{};
  for (const Path* path : open) {
    const bool is_ours = path->id() != 0 && path->id() < kOpenedByPeer;
    if (is_ours || !path->is_validated() ||
        std::exchange(has_link[path->peer_link().index()], true))
      continue;
    const Endpoint& remote = path->route().remote;
    const auto names = [&](const Destination& each) {
      return std::ranges::count(each, remote) > 0;
    };
    if (std::ranges::none_of(destinations, names))
      destinations.insert(destinations.begin(), {remote});
  }
}

}  // namespace

std::vector<WantedPath> wanted_paths(const LocalLinks& links, std::vector<Destination> destinations,
                                     std::span<Path* const> open) {
  std::vector<WantedPath> wishes;
  if (links.empty()) {
    if (destinations.size() < 2) return wishes;
    for (Destination& each : destinations) wishes.push_back({wire::kUnlisted, std::move(each)});
    return wishes;
  }
  add_learnt(destinations, open);
  for (size_t shift = 0; shift < destinations.size(); ++shift) {
    for (wire::LinkIndex link = 0; link < links.size(); ++link)
      wishes.push_back({link, destinations[(link + shift) % destinations.size()]});
  }
  return wishes;
}

}  // namespace fectun
