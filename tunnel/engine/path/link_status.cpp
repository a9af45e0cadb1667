
#include "tunnel/base/text.h"
// What status says of a peer's paths, and of our links that have none.
#include "tunnel/engine/path/paths.h"

namespace fectun {
namespace {

// `remote` may be unknown.
std::optional<LinkState> hindrance(const LocalLink& link, const Address& remote) {
  if (link.index == 0) return LinkState::kAbsent;
  if (link.allowance == wire::Allowance::kNothing) return LinkState::kAtLimit;
  if (!link.has_carrier) return LinkState::kNoCarrier;
  const bool has_address = remote == Address{} ? !link.addresses.empty() : link.reaches(remote);
  return has_address ? std::nullopt : std::optional(LinkState::kNoAddress);
}

LinkStatus describe(const Path& path, const LocalLink* link, bool carries) {
  LinkState state = carries ? LinkState::kActive : LinkState::kStandby;
  if (!path.is_up()) state = LinkState::kDown;
  if (path.route().device != 0 && path.exit() != 0 && path.exit() != path.route().device)
    state = LinkState::kMisrouted;
  if (path.is_spent_at_peer()) state = LinkState::kAtLimit;
  if (link != nullptr) state = hindrance(*link, path.route().remote.address).value_or(state);
  const bool measured = path.is_up() && path.history().round_trip().known();
  return {path.id(),
          path.link().device,
          printable(path.peer_link().device),
          path.is_metered(),
          state,
          path.route().remote,
          measured ? std::optional(path.round_trip()) : std::nullopt,
          path.mtu().size(),
          path.congestion().holding_back(),
          path.counters()};
}

std::vector<Path*> paths_to_show(const Paths& paths, wire::LinkIndex link) {
  std::vector<Path*> shown = paths.open();
  std::erase_if(shown, [&](const Path* path) {
    return path->link().index() != link || path->route().remote.port == 0;
  });
  // A link that has one endpoint's family is not at fault for lacking another's.
  if (!std::ranges::all_of(shown, &Path::is_blocked))
    std::erase_if(shown,
                  [](const Path* path) { return path->is_blocked() && !path->is_spent_at_peer(); });
  std::ranges::sort(
      shown, {}, [](const Path* path) { return std::pair(path->peer_link().index(), path->id()); });
  return shown;
}

}  // namespace

void describe_links(const Paths& paths, const LocalLinks& links, PeerStatus& status) {
  if (links.empty() && !paths.are_several() && paths.first().links() == LinkPair{}) return;
  for (wire::LinkIndex index = 0; index <= wire::kUnlisted; ++index) {
    const LocalLink* link = links.find(index);
    const size_t before = status.links.size();
    for (const Path* path : paths_to_show(paths, index))
      status.links.push_back(describe(*path, link, path == &paths.active()));
    if (link == nullptr || status.links.size() > before) continue;
    status.links.push_back(
        {std::nullopt, link->device, "", link->metered,
         hindrance(*link, paths.first().route().remote.address).value_or(LinkState::kDown)});
  }
}

}  // namespace fectun
