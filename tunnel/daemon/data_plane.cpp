#include "tunnel/daemon/data_plane.h"

#include "tunnel/linux/routed/marks.h"

namespace fectun {
namespace {

// After being frozen or asleep for this long, the queues hold only packets too old to play.
constexpr Duration kStall = 700ms;
constexpr Duration kLongestDiscard = 100ms;
constexpr Duration kLongestFarewell = 1s;

}  // namespace

DataPlane::DataPlane(const Policy& policy, const KeyPair& identity, int events, Logger& logger)
    : logger_(logger),
      now_(boot_clock()),
      started_(now_),
      tun_(policy.interface),
      socket_(open_tunnel_socket(policy.listen_port, kBypassMark)),
      bypass_(kBypassMark),
      capture_(tun_),
      engine_(*this, system_random, policy, identity, now_) {
  open_io(policy.io, events);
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
  // The kernel may refuse, so it goes first. Peers keep their capture by key, as in the engine.
  const Captured before = engine_.captured();
  std::set<PublicKey> captured_keys;
  for (const PeerPolicy& peer : engine_.policy().peers) {
    if (before.peers.contains(peer.name))
      captured_keys.insert(peer.public_keys.begin(), peer.public_keys.end());
  }
  Captured captured = before;
  for (const PeerPolicy& peer : policy.peers) {
    const bool kept = std::ranges::any_of(
        peer.public_keys, [&](const PublicKey& key) { return captured_keys.contains(key); });
    if (kept || peer.when_down == WhenDown::kDrop) captured.peers.insert(peer.name);
  }
  capture_.apply_policy(policy, captured);
  now_ = boot_clock();
  applying_policy_ = true;
  engine_.apply_policy(policy, identity, now_);
  applying_policy_ = false;
  if (!bypass_.usable())
    log(Severity::kWarning,
        "without CAP_NET_RAW, flows that a peer refuses or that exceed max_flows are dropped");
}

bool DataPlane::step(Time limit) {
  const Time deadline = std::min(engine_.poll(now_), limit);
  const Duration until_deadline = std::max(deadline - boot_clock(), Duration{});
  const bool gather = gathering_.active();
  const Duration timeout = gather ? std::min(until_deadline, Gathering::kWindow) : until_deadline;
  io_->wait(timeout, gather);

  const Time before = std::exchange(now_, boot_clock());
  const bool events = now_ > before + timeout + kStall ? discard_input() : io_->dispatch();
  gathering_.on_batch(std::exchange(batch_packets_, 0), now_);
  return events;
}

bool DataPlane::discard_input() {
  discarding_ = true;
  bool events = io_->dispatch();
  do {
    batch_packets_ = 0;
    io_->wait(0ms, false);
    events = io_->dispatch() || events;
  } while (batch_packets_ > 0 && boot_clock() < now_ + kLongestDiscard);
  discarding_ = false;
  now_ = boot_clock();
  return events;
}

void DataPlane::tick() {
  write_packet(heartbeat_packet());
  for (const FlowKey& reply : capture_.contested_replies()) engine_.yield_port(reply, now_);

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

void DataPlane::repair_routing() {
  if (capture_.repair(engine_.policy())) {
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
  stopping_ = capture_is_stale_ = true;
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
          {},
          {}};
}

void DataPlane::send_datagram(const Route& route, uint8_t tos, Bytes datagram) {
  io_->send_datagram(route, tos, datagram);
}

void DataPlane::deliver(const UdpPacket& packet) {
  ++batch_packets_;
  write_packet(packet);
}

// A gateway fragments IPv4 for the next link by itself, but may not do so for IPv6.
void DataPlane::write_packet(const UdpPacket& packet) {
  const uint16_t largest =
      packet.key.source.address.is_v4() ? wire::IpBuilder::kLargest : wire::IpBuilder::kSafeV6Size;
  builder_.build(packet, largest, [&](Bytes head, Bytes body) { io_->write_tun(head, body); });
}

void DataPlane::bypass(const UdpPacket& packet) {
  bypass_.send(packet);
}

void DataPlane::on_tun_packet(Bytes packet) {
  ++batch_packets_;
  if (discarding_) return;
  if (const std::optional<UdpPacket> udp = parser_.parse(packet, now_))
    engine_.handle_packet(*udp, now_);
}

void DataPlane::on_datagram(Bytes datagram, const Route& route, uint8_t tos) {
  if (!discarding_) return engine_.handle_datagram(datagram, route, tos, now_);
  ++batch_packets_;
}

// A stall can also begin in the middle of a batch, whose packets then all seem to be new.
bool DataPlane::before_output() {
  if (!applying_policy_ && (capture_is_stale_ || !changed_replies_.empty())) {
    if (std::exchange(capture_is_stale_, false) || stopping_) {
      update_capture();
    } else {
      update_changed_replies();
    }
    changed_replies_.clear();
  }
  return boot_clock() < now_ + kStall;
}

void DataPlane::update_capture() {
  Captured captured = engine_.captured();
  if (stopping_) {
    std::erase_if(captured.peers, [&](const std::string& name) {
      return engine_.find_peer(name)->policy().when_down == WhenDown::kBypass;
    });
    std::erase_if(captured.replies,
                  [&](const auto& reply) { return !captured.peers.contains(reply.second); });
  }
  capture_.update(engine_.policy(), captured);
}

void DataPlane::update_changed_replies() {
  Captured removed;
  Captured added;
  const auto& installed = capture_.captured().replies;
  for (const FlowKey& reply : changed_replies_) {
    if (const auto old = installed.find(reply); old != installed.end())
      removed.replies.insert(*old);
    if (const std::string* peer = engine_.capturing_peer(reply))
      added.replies.emplace(reply, *peer);
  }
  capture_.change(engine_.policy(), removed, added);
}

}  // namespace fectun
