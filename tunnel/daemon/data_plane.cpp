#include "tunnel/daemon/data_plane.h"

namespace fectun {
namespace {

// After being frozen or asleep for this long, the queues hold only packets too old to play.
constexpr Duration kStall = 700ms;
constexpr Duration kLongestDiscard = 100ms;
constexpr Duration kLongestFarewell = 1s;
constexpr uint32_t kQueueLength = 8192;

}  // namespace

DataPlane::DataPlane(const Policy& policy, const KeyPair& identity, int events, Logger& logger)
    : logger_(logger),
      now_(boot_clock()),
      started_(now_),
      tun_(policy.interface),
      socket_(open_tunnel_socket(policy.listen_port)),
      engine_(*this, devices_, system_random, policy, identity, now_) {
  remove_stale_rules();
  raise_device(netlink_, tun_.index, kQueueLength);
  open_io(policy.io, events);
  try {
    devices_.start(tun_, engine_, *io_);
  } catch (const UserError& error) {
    throw UserError(
        fmt::format("{}; `capture: routed` in the policy does without it", error.what()));
  }
}

void DataPlane::open_io(IoBackend wanted, int events) {
  const PacketIo::Descriptors descriptors{tun_.fd.get(), socket_.get(), events};
  try {
    if (wanted != IoBackend::kEpoll)
      io_ = make_uring_io(descriptors, *this, wanted == IoBackend::kIoUringCompat);
  } catch (const UserError& error) {
    if (wanted != IoBackend::kAuto)
      throw UserError(fmt::format("{}; set `io: auto` to fall back to epoll", error.what()));
    io_problem_ = error.what();
    log(Severity::kNotice, fmt::format("{}; falling back to epoll", io_problem_));
  }
  if (!io_) io_ = make_epoll_io(descriptors, *this);
}

void DataPlane::apply_policy(const Policy& policy, const KeyPair& identity) {
  // The kernel may refuse, so it goes first.
  const auto is_routed = [&](const PeerPolicy& peer) { return policy.is_routed(peer); };
  if (routed_ || policy.capture == CaptureMode::kRouted ||
      std::ranges::any_of(policy.peers, is_routed))
    apply_routed(policy);
  devices_.apply_policy(policy);
  now_ = boot_clock();
  applying_policy_ = true;
  engine_.apply_policy(policy, identity, now_);
  follow_links();
  applying_policy_ = false;
}

void DataPlane::follow_links() {
  if (std::optional<DeviceStates> states = devices_.take_link_states())
    engine_.set_devices(std::move(*states), now_);
}

void DataPlane::apply_routed(const Policy& policy) {
  if (routed_) return routed_->apply_policy(policy, engine_);
  auto routed = std::make_unique<RoutedCapture>(tun_, socket_, *io_);
  routed->apply_policy(policy, engine_);
  routed_ = std::move(routed);
  if (!routed_->bypass().usable())
    log(Severity::kWarning,
        "without CAP_NET_RAW, flows that a peer refuses or that exceed max_flows are dropped");
}

// A peer asks for it by having no direct path.
void DataPlane::route_if_asked() {
  if (routed_ || !std::exchange(may_need_routing_, false) || engine_.captured().peers.empty())
    return;
  try {
    apply_routed(engine_.policy());
    log(Severity::kNotice,
        "a peer has no direct path, so its calls are routed through " + tun_.name);
  } catch (const UserError& error) {
    log(Severity::kError,
        fmt::format("cannot serve a peer that has no direct path: {}", error.what()));
  }
}

bool DataPlane::step(Time limit) {
  if (routed_ && now_ >= routed_->delivery_check().next_check()) check_delivery();
  Time deadline = std::min(engine_.poll(now_), limit);
  if (routed_) deadline = std::min(deadline, routed_->delivery_check().next_check());
  const Duration until_deadline = std::max(deadline - boot_clock(), Duration{});
  const bool gather = gathering_.active();
  const Duration timeout = gather ? std::min(until_deadline, Gathering::kWindow) : until_deadline;
  io_->wait(timeout, gather);

  const Time before = std::exchange(now_, boot_clock());
  const bool events = now_ > before + timeout + kStall ? discard_input() : io_->dispatch();
  gathering_.on_batch(std::exchange(batch_packets_, 0), now_);
  return events;
}

void DataPlane::check_delivery() {
  const std::set<FlowKey> dropped = routed_->check_delivery(now_);
  if (dropped.empty()) return;
  engine_.give_up_delivering(dropped, now_);
  if (!delivery_warnings_.allow(now_)) return;
  const Undeliverable& latest = *routed_->delivery_check().latest();
  log(Severity::kWarning,
      fmt::format("what is delivered of {} > {} on {} does not reach the application: {}",
                  latest.example.source.text(), latest.example.destination.text(), tun_.name,
                  latest.reason()));
}

bool DataPlane::discard_input() {
  discarding_ = true;
  bool events = io_->dispatch();
  do {
    batch_packets_ = 0;
    io_->wait(0ms, false);
    events = io_->dispatch() || events;
  } while (batch_packets_ > 0 && boot_clock() < now_ + kLongestDiscard);
  devices_.discard_log();
  discarding_ = false;
  now_ = boot_clock();
  return events;
}

void DataPlane::tick() {
  devices_.tick(now_);
  if (routed_) routed_->tick(engine_, now_);
  if (const std::string& problem = devices_.problem();
      std::exchange(hook_problem_logged_, problem) != problem && !problem.empty()) {
    log(Severity::kWarning, fmt::format("{}; calls take the direct path meanwhile", problem));
  }

  const bool failing = io_->send_errors() != std::exchange(send_errors_seen_, io_->send_errors());
  if (failing &&
      std::exchange(send_error_logged_, io_->last_send_error()) != io_->last_send_error()) {
    log(Severity::kWarning, fmt::format("waiting for the network: cannot send to a peer ({})",
                                        error_text(send_error_logged_)));
  }
  if (parser_.evictions() != evictions_logged_ && eviction_warnings_.allow(now_)) {
    evictions_logged_ = parser_.evictions();
    log(Severity::kWarning,
        "at the limit of incomplete fragmented packets; the oldest were dropped");
  }
}

bool DataPlane::read_network_changes() {
  return monitor_.read_changes(routed_ ? std::optional(routed_->netlink_port()) : std::nullopt);
}

void DataPlane::repair_routing() {
  devices_.repair();
  const bool raised = raise_device(netlink_, tun_.index, kQueueLength);
  if ((routed_ && routed_->repair(engine_.policy())) || raised) {
    ++routing_repairs_;
    if (repair_notices_.allow(now_))
      log(Severity::kNotice, "another program changed the routing; fectun's part is restored");
  }
  const std::vector<LocalAddress> addresses = local_addresses();
  engine_.on_network_change(
      [&](const Address& address) {
        return std::ranges::count(addresses, address, &LocalAddress::address) > 0;
      },
      now_);
}

void DataPlane::stop() {
  // What the TUN already holds still goes through the tunnel.
  devices_.release_all();
  if (routed_) routed_->stop();
  step(now_);
  const Time end = now_ + std::min(engine_.say_goodbye(now_), kLongestFarewell);
  while (now_ < end) step(end);
  engine_.end_flows(now_);
  io_->flush();
}

Snapshot DataPlane::snapshot(bool with_flows) const {
  const uint64_t errors = io_->send_errors();
  return {engine_.status(with_flows, now_),
          now_ - started_,
          tun_.name,
          engine_.policy().listen_port,
          io_->backend(),
          io_problem_,
          errors,
          errors > 0 ? error_text(io_->last_send_error()) : "",
          parser_.malformed(),
          parser_.evictions(),
          routing_repairs_,
          engine_.policy().capture,
          devices_.hooked(),
          devices_.problem(),
          routed_ ? routed_->delivery_check().latest() : std::nullopt,
          {},
          {}};
}

void DataPlane::send_datagram(const Route& route, uint8_t tos, Bytes datagram) {
  const LocalLinks& links = engine_.links();
  const LocalLink* link =
      route.remote.address.is_v4() ? nullptr : links.find(links.with_device(route.device));
  // IPv6 keeps to a device only if no source is given. Where there is but one, none need be.
  if (link != nullptr && link->has(route.local) &&
      std::ranges::count(link->addresses, false, &Address::is_v4) == 1)
    return io_->send_datagram({route.remote, {}, route.device}, tos, datagram);
  io_->send_datagram(route, tos, datagram);
}

void DataPlane::deliver(const UdpPacket& packet) {
  ++batch_packets_;
  route_if_asked();
  if (routed_) routed_->deliver(packet, now_);
}

void DataPlane::bypass(const UdpPacket& packet) {
  if (routed_) routed_->bypass().send(packet);
}

void DataPlane::capture_changed() {
  may_need_routing_ = true;
  if (routed_) routed_->note_change();
}

void DataPlane::reply_changed(const FlowKey& reply) {
  if (routed_) routed_->note_change(reply);
}

void DataPlane::on_tun_packet(Bytes packet) {
  ++batch_packets_;
  if (discarding_) return;
  if (const std::optional<UdpPacket> udp = parser_.parse(packet, now_))
    engine_.handle_packet(*udp, parser_.framing(), now_);
}

void DataPlane::on_datagram(Bytes datagram, const Route& route, uint8_t tos) {
  if (discarding_) {
    ++batch_packets_;
    return;
  }
  const uint64_t delivered = devices_.delivered();
  engine_.handle_datagram(datagram, route, tos, now_);
  batch_packets_ += devices_.delivered() - delivered;
}

// A stall can also begin in the middle of a batch, whose packets then all seem to be new.
bool DataPlane::before_output() {
  if (!applying_policy_) {
    route_if_asked();
    if (routed_) routed_->catch_up(engine_);
    devices_.submit();
  }
  return boot_clock() < now_ + kStall;
}

}  // namespace fectun
