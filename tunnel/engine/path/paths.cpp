#include "tunnel/engine/path/paths.h"

namespace fectun {
namespace {

constexpr Duration kShownWhileDown = 1h;

// As an outage ends, a direct packet may be a little ahead of the tunnel's first.
constexpr Duration kDirectPathAlone = 80ms;
constexpr Duration kSuspiciousSilence = 200ms;

// A hole is reported by another path if that saves this much, on a path that is too long to resend.
constexpr Duration kWorthASideAck = 20ms;

}  // namespace

Paths::Paths(const PathContext& context, const PeerPolicy& policy, const LocalLinks& links,
             const AddressHolds& holds, DeviceOutput& devices, uint32_t first_number)
    : context_(context), policy_(policy), links_(links), holds_(holds), devices_(devices) {
  slots_[0].path = std::make_unique<Path>(context_, 0, first_number);
  active_ = open_.emplace_back(&first());
}

Path& Paths::control_path(Time now) const {
  if (backup_ == nullptr) return *active_;
  return backup_->health(now) > std::max(active_->health(now), PathHealth::kSilent) ? *backup_
                                                                                    : *active_;
}

PathHealth Paths::best_health(Time now) const {
  PathHealth best = PathHealth::kDown;
  for (const Path* path : open_) best = std::max(best, path->health(now));
  return best;
}

bool Paths::has_remote(const Endpoint& remote) const {
  return std::ranges::any_of(open_, [&](const Path* path) {
    return path->is_validated() && path->route().remote == remote;
  });
}

size_t Paths::capacity() const {
  size_t least = active_->capacity();
  for (const Path* path : open_) {
    if (path->is_up()) least = std::min(least, path->capacity());
  }
  return least;
}

void Paths::want_more_capacity(Time now) const {
  const size_t least = capacity();
  for (Path* path : open_) {
    if (path->capacity() == least) path->mtu().want_more(now);
  }
}

Path* Paths::between(LinkPair links, PathHealth least, Time now) const {
  const auto works = [=](const Path* path) { return path->health(now) >= least; };
  if (active_->links() == links && works(active_)) return active_;
  Path* from_here = nullptr;
  bool has_pair = false;
  bool reaches_there = links.there == wire::kUnlisted;
  for (Path* path : open_) {
    const LinkPair its = path->links();
    has_pair = has_pair || its == links;
    if (!works(path)) continue;
    if (its == links) return path;
    if (its.here == links.here && from_here != active_) from_here = path;
    reaches_there = reaches_there || its.there == links.there;
  }
  // If both links work but a NAT allows no path between them, any path from our link will do.
  return !has_pair && reaches_there ? from_here : nullptr;
}

bool Paths::is_better_elsewhere(LinkPair links, Time now) const {
  if (links == LinkPair{}) return false;
  const PathHealth best = best_health(now);
  return best > PathHealth::kSilent && between(links, best, now) == nullptr;
}

bool Paths::is_only_elsewhere(LinkPair links, Time now) const {
  return links != LinkPair{} && any_up() && between(links, PathHealth::kSilent, now) == nullptr;
}

void Paths::confirm(SessionKeys& session, const Route& route, Time now) const {
  const SessionKeys* current = context_.keyring.current();
  if (are_several() && active_->is_up() && current != nullptr &&
      session.remote.instance == current->remote.instance) {
    active_->ping_by(active_->valid_route(), &session, now);
  } else {
    first().ping_by(route, &session, now);
  }
}

bool Paths::is_replay(PathId id, uint32_t number) const {
  return slots_[id].heard && !slots_[id].path->acks().check(number);
}

Path* Paths::admit(PathId id, uint32_t number, Time now) {
  if (!is_open(id)) {
    if (id < kOpenedByPeer) return nullptr;
    open_path(id, 0, now);
  }
  Path& path = (*this)[id];
  // No datagram of this path was seen under these keys, so this one may start the replay window.
  if (!std::exchange(slots_[id].heard, true)) path.restart_receiving(number);
  return &path;
}

Path& Paths::open_path(PathId id, uint32_t first_number, Time now) {
  std::unique_ptr<Path>& path = slots_[id].path;
  if (!path) path = std::make_unique<Path>(context_, id, first_number);
  path->start_over(now);
  return *open_.emplace_back(path.get());
}

void Paths::close(PathId id, Time now) {
  (*this)[id].start_over(now);
  std::erase(open_, &(*this)[id]);
  slots_[id].destination.clear();
  if (id == choice_.normal()) choice_ = {};
  if (active_->id() == id) active_ = &first();
  backup_ = nullptr;
}

bool Paths::follow(Path& path, Route route, Trust trust, Time now) {
  Slot& slot = slots_[path.id()];
  const Route before = path.route();
  const bool moved = route.remote != before.remote;
  wire::LinkIndex link = links_.with_device(route.device);
  // The first path is chosen anew by a handshake while it is down, or by the peer's moving. It
  // keeps to a link only if our own handshake was answered on that link.
  if (path.id() == 0 && (trust != Trust::kNone ? !path.is_up() : moved)) {
    slot.steered = trust == Trust::kWeDialled && route.device != 0;
  } else if (slot.steered) {
    route.device = before.device;
    link = path.link().index();
  }
  // The link's address may change.
  if (slot.steered) route.local = {};
  // Datagrams can still arrive for an address that is only held for a call.
  if (holds_.holds(route.local) && !links_.has(route.local)) route.local = {};
  // So they can for the uplink that we have left, until the peer has followed us.
  if (route.local == slot.former_source && path.health(now) > PathHealth::kSilent) route.local = {};
  if (route.local != before.local && route.local != Address{} && !policy_.endpoints.empty()) {
    slot.has_usual_source =
        devices_.source_towards(route.remote.address).value_or(route.local) == route.local;
    if (route.local == slot.former_source) slot.former_source = {};
  }
  if (route == before && (trust == Trust::kNone || path.is_validated())) return false;

  const auto names = [&](const Destination& each) {
    return std::ranges::count(each, route.remote) > 0;
  };
  if (trust == Trust::kShookHands || has_remote(route.remote) ||
      std::ranges::any_of(destinations_, names)) {
    path.set_route(route, now);
  } else {
    path.try_route(route, now);
  }
  put_on_link(path, link, route, now);
  wants_plan_ = true;
  return route.remote.address != before.remote.address;
}

// `route` has the path's own remote end, or else one that needs no validation.
void Paths::put_on_link(Path& path, wire::LinkIndex link, Route route, Time now) {
  const LocalLink* local = links_.find(link);
  route.device = local != nullptr ? local->index : 0;
  if (route.remote == path.route().remote) {
    path.try_route(route, now);
  } else {
    path.set_route(route, now);
  }
  if (link != path.link().index() && path.id() == choice_.normal()) choice_ = {};
  path.set_link(local != nullptr
                    ? wire::LinkFrame{local->tag, local->metered, local->device, local->allowance}
                    : wire::LinkFrame{},
                now);
  path.set_blocked(local != nullptr && !local->carries_tunnel(route.remote.address), now);
}

void Paths::on_link(Path& path, const wire::LinkFrame& link, Time now) {
  wants_plan_ = wants_plan_ || link != path.peer_link();
  path.set_peer_link(link, now);
}

void Paths::report_hole(const Path& path, Time now) const {
  Path* other = other_than(path);
  if (other == nullptr || other->health(now) != PathHealth::kGood ||
      other->view(now).round_trip + 2 * kWorthASideAck > path.view(now).round_trip) {
    return;
  }
  other->send_control(wire::SideAckFrame{path.id(), path.acks().describe(now)}, now);
}

void Paths::on_side_ack(const wire::SideAckFrame& frame, Time now) const {
  if (frame.path < kIds && is_open(id_of(frame.path)))
    (*this)[id_of(frame.path)].on_side_ack(frame.ack, now);
}

void Paths::on_restart(const wire::Greeting& greeting, Time now) {
  first().flush(now);
  while (are_several()) close(open_.back()->id(), now);
  for (Slot& slot : slots_) slot.heard = false;
  first().restart_receiving(greeting.next_number);
  slots_[0].heard = wants_plan_ = true;
  choice_ = {};
}

void Paths::on_port_unreachable(const Endpoint& remote, PathId id, uint32_t number,
                                Time now) const {
  if (!is_open(id)) return;
  Path& path = (*this)[id];
  const uint32_t sent_since = static_cast<uint32_t>(path.number()) - 1 - number;
  const bool is_unanswered = path.number() - 1 - sent_since > path.history().largest_acked();
  if (path.route().remote == remote && is_unanswered) path.on_sign_of_death(now);
}

void Paths::on_direct_packet(Time now) {
  if (first_direct_packet_ <= last_heard()) first_direct_packet_ = now;
  if (now < first_direct_packet_ + kDirectPathAlone) return;
  for (Path* path : open_) path->on_sign_of_death(now);
}

Time Paths::suspects_newcomer_at() const {
  const Time unanswered = active_->liveness().waiting_since();
  if (unanswered >= context_.last_data + kCallTime) return kNever;
  return std::max(unanswered + active_->round_trip(), last_heard()) + kSuspiciousSilence;
}

Time Paths::unanswered_since() const {
  Time since = active_->liveness().waiting_since();
  for (const Path* path : open_) since = std::max(since, path->liveness().last_acked());
  return since;
}

Time Paths::last_heard() const {
  Time last = kLongAgo;
  for (const Path* path : open_) last = std::max(last, path->liveness().last_heard());
  return last;
}

void Paths::set_destinations(std::vector<Destination> destinations) {
  destinations_ = std::move(destinations);
  wants_plan_ = true;
}

void Paths::on_links_change(Time now) {
  for (Path* path : open_) {
    if (path->link().device.empty()) continue;
    const wire::LinkIndex link = links_.named(path->link().device);
    Route route = path->route();
    if (link == wire::kUnlisted || !links_.find(link)->has(route.local)) route.local = {};
    // A call's next packet would tell the peer of a new address, but the path may carry none.
    if (link != wire::kUnlisted && !links_.find(link)->has(path->local())) pings_.alert(now);
    put_on_link(*path, link, route, now);
  }
  wants_plan_ = true;
}

void Paths::on_network_change(const std::function<bool(const Address&)>& is_local, Time now) {
  // An end that dials may move to a new uplink. One that only answers must stay where it is sought.
  const bool dials = !policy_.endpoints.empty();
  for (Path* path : open_) {
    const Route& route = path->route();
    const bool stays = route.device != 0 ? route.local == Address{} || is_local(route.local)
                                         : !dials && is_local(route.local);
    if (stays || path->is_blocked()) continue;
    Slot& slot = slots_[path->id()];
    const bool has_source = route.local != Address{} && is_local(route.local);
    const std::optional<Address> usual =
        has_source ? devices_.source_towards(route.remote.address) : std::nullopt;
    if (usual && usual != route.local && slot.has_usual_source) slot.former_source = route.local;
    if (!usual || slot.former_source == route.local)
      path->try_route({route.remote, {}, route.device}, now);
    if (!path->is_metered()) path->ping(now);
  }
}

void Paths::go_down(Time now) {
  for (Path* path : open_) path->go_down(now);
}

void Paths::review(Time now) {
  for (Path* path : open_) {
    if (now < path->gives_up_at()) continue;
    path->go_down(now);
    if (path == active_) pings_.alert(now);
  }
  close_abandoned(now);
  const auto theirs_up = std::ranges::count_if(
      open_, [](const Path* path) { return path->id() > kOpenedByPeer && path->is_up(); });
  if (std::exchange(theirs_up_, theirs_up) != theirs_up) wants_plan_ = true;
  if (wants_plan_ && any_up()) plan(now);
  choose(now);
}

// The peer does not say when it closes a path. Any datagram on it would open it again.
void Paths::close_abandoned(Time now) {
  const auto is_abandoned = [&](const Path* path) {
    if (path->id() <= kOpenedByPeer || path->is_up()) return false;
    const bool is_replaced = std::ranges::any_of(open_, [&](const Path* other) {
      return other->is_up() && other->links() == path->links();
    });
    return now > path->down_since() + (is_replaced ? kCallTime : kShownWhileDown);
  };
  if (const auto found = std::ranges::find_if(open_, is_abandoned); found != open_.end())
    close((*found)->id(), now);
}

void Paths::plan(Time now) {
  wants_plan_ = false;
  if (context_.keyring.current() == nullptr) return;
  // Both ends may have opened a path between the same links. The one with the lower key closes its
  // own.
  const bool yields = context_.keyring.current()->follows;
  std::vector<WantedPath> wishes = wanted_paths(links_, destinations_, open_);
  const auto grant = [&](Path& path) {
    const auto wish = std::ranges::find_if(wishes, [&](const WantedPath& each) {
      return each.link == path.link().index() &&
             std::ranges::count(each.destination, path.route().remote) > 0;
    });
    if (wish == wishes.end()) return false;
    if (path.id() < kOpenedByPeer) slots_[path.id()].destination = wish->destination;
    wishes.erase(wish);
    return true;
  };
  const auto grant_by_theirs = [&] {
    for (Path* path : open_) {
      if (path->id() > kOpenedByPeer && path->is_up()) grant(*path);
    }
  };
  if (!grant(first())) slots_[0].destination.clear();
  if (yields) grant_by_theirs();
  for (PathId id = 1; id < kOpenedByPeer; ++id) {
    if (is_open(id) && !grant((*this)[id])) close(id, now);
  }
  if (!yields) grant_by_theirs();

  auto wish = wishes.begin();
  for (PathId id = 1; id < kOpenedByPeer && wish != wishes.end(); ++id) {
    if (is_open(id)) continue;
    slots_[id].steered = true;
    slots_[id].destination = wish->destination;
    put_on_link(open_path(id, 0, now), wish->link, {wish->destination.front(), {}}, now);
    ++wish;
  }
  for (Path* path : open_) {
    if (path->is_blocked()) try_next_address(*path, now);
  }
}

void Paths::try_next_address(Path& path, Time now) {
  const Destination& destination = slots_[path.id()].destination;
  const LocalLink* link = links_.find(path.link().index());
  const size_t current = std::ranges::find(destination, path.route().remote) - destination.begin();
  for (size_t step = 1; step < destination.size(); ++step) {
    const Endpoint& remote = destination[(current + step) % destination.size()];
    if (link == nullptr || link->carries_tunnel(remote.address))
      return put_on_link(path, path.link().index(), {remote, {}}, now);
  }
}

void Paths::choose(Time now) {
  if (!are_several()) {
    choice_ = {};
    context_.has_backup = false;
    return;
  }
  std::array<estimator::LinkView, kIds> views;
  std::ranges::transform(open_, views.begin(), [&](const Path* path) { return path->view(now); });
  choice_.update(std::span(views).first(open_.size()), now);
  if (is_open(choice_.active())) active_ = &(*this)[choice_.active()];
  backup_ = choice_.backup() ? &(*this)[*choice_.backup()] : nullptr;
  context_.has_backup = backup_ != nullptr;
  const bool answers = active_->health(now) == PathHealth::kGood;
  if (std::exchange(active_answered_, answers) && !answers && now < context_.last_data + kCallTime)
    pings_.alert(now);
}

Time Paths::flush(bool pings, Time now) {
  // Sending can make more due at once: data quickens the pings, and a full datagram starts an MTU
  // probe.
  const Time deadline = send_due(pings, now);
  return deadline > now ? deadline : send_due(pings, now);
}

Time Paths::send_due(bool pings, Time now) {
  Time deadline = kNever;
  for (Path* path : open_) {
    if (pings) path->run_tests(now);
    if (pings && now >= next_ping(*path)) {
      if (!path->is_up() && now > path->down_since() + 1s &&
          slots_[path->id()].rotations.allow(now))
        try_next_address(*path, now);
      path->ping(now);
    }
    path->flush(now);
    deadline = std::min({deadline, path->ack_deadline(), path->gives_up_at()});
    if (pings) deadline = std::min({deadline, next_ping(*path), path->next_test()});
  }
  return deadline;
}

Time Paths::next_ping(const Path& path) const {
  return path.aligned(
      pings_.next(path, {&path == active_, path.id() == choice_.normal(), are_several(), any_up(),
                         !slots_[path.id()].destination.empty()}));
}

}  // namespace fectun
