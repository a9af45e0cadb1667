#include "tunnel/linux/routed/capture.h"

#include "tunnel/base/presence.h"
#include "tunnel/linux/routed/marks.h"

namespace fectun {
namespace {

// Another program's transaction can hold ours up for seconds. After this long, a new call had
// better be heard, though it is answered on the direct path.
constexpr Duration kLongestHold = 60ms;
constexpr size_t kMostHeld = 1024;

}  // namespace

RoutedCapture::RoutedCapture(const TunDevice& tun, const FileDescriptor& tunnel_socket,
                             PacketIo& io, Mailbox& loop)
    : tun_(tun),
      io_(io),
      loop_(loop),
      bypass_(kBypassMark),
      delivery_check_(tun),
      diversion_(tun, tunnel_socket) {}

void RoutedCapture::apply_policy(const std::shared_ptr<const Roster>& roster) {
  worker_->call([&] {
    diversion_.apply_policy(roster);
    in_place_ = diversion_.is_in_place();
  });
}

bool RoutedCapture::repair() {
  return is_in_place() && worker_->call([this] { return diversion_.repair(); });
}

uint32_t RoutedCapture::netlink_port() {
  return worker_->call([this] { return diversion_.netlink_port(); });
}

void RoutedCapture::stop() {
  worker_->call([this] { diversion_.stop(); });
}

void RoutedCapture::collect(const Engine& engine) {
  for (const uint32_t peer : noted_peers_) {
    const bool captured = engine.captures(peer);
    if (set_presence(captured_peers_, peer, captured)) waiting_.peers[peer] = captured;
  }
  for (const FlowKey& reply : noted_replies_) waiting_.replies[reply] = engine.replying_peer(reply);
  noted_peers_.clear();
  noted_replies_.clear();
}

void RoutedCapture::submit(const Engine& engine) {
  collect(engine);
  if (under_way_ || (waiting_.empty() && !must_retry_)) return;
  must_retry_ = false;
  under_way_ = std::make_shared<RoutedChanges>(std::exchange(waiting_, {}));
  worker_->post([this, changes = under_way_] {
    std::string problem;
    try {
      diversion_.change(*changes);
    } catch (const UserError& error) {
      problem = error.what();
    }
    in_place_ = diversion_.is_in_place();
    loop_.post([this, problem] { on_made(problem); });
  });
}

void RoutedCapture::on_made(std::string problem) {
  problem_ = std::move(problem);
  under_way_.reset();
  if (!held_.empty()) next_release_ = kLongAgo;
}

void RoutedCapture::tick(Engine& engine) {
  must_retry_ = !problem_.empty();
  if (!is_in_place() || !engine.maps_flows()) return;
  worker_->post([this, &engine] {
    try {
      for (const FlowKey& reply : diversion_.find_contested())
        loop_.post([&engine, reply] { engine.yield_port(reply, boot_clock()); });
    } catch (const UserError&) {
      // A port that is still contested shows at the next tick.
    }
  });
}

void RoutedCapture::deliver(const UdpPacket& packet, const Engine& engine, Time now) {
  collect(engine);
  if (now >= next_release_) release(now);
  if (waiting_.empty() && !under_way_) return write_counted(packet, now);
  const Roster& roster = *engine.roster();
  std::optional<uint32_t> peer = engine.replying_peer(packet.key.reversed());
  if (!peer) peer = roster.owner_of(packet.key.source.address);
  if (!peer || !is_awaited(packet.key, *peer)) return write_counted(packet, now);

  // Such a peer's answers must never go directly.
  const bool guarded =
      roster.peer(*peer) != nullptr && roster.peer(*peer)->when_down == WhenDown::kDrop;
  if (held_.size() < kMostHeld) {
    held_.push_back({packet,
                     {packet.payload.begin(), packet.payload.end()},
                     *peer,
                     guarded ? kNever : now + kLongestHold});
    next_release_ = std::min(next_release_, held_.back().release);
  } else if (!guarded) {
    write_counted(packet, now);
  }
}

bool RoutedCapture::is_awaited(const FlowKey& key, uint32_t peer) const {
  const auto concerns = [&](const RoutedChanges& changes) {
    return changes.peers.contains(peer) || changes.replies.contains(key.reversed());
  };
  return concerns(waiting_) || (under_way_ && concerns(*under_way_));
}

void RoutedCapture::release(Time now) {
  next_release_ = kNever;
  for (Held& packet : std::exchange(held_, {})) {
    if (now < packet.release && is_awaited(packet.header.key, packet.peer)) {
      next_release_ = std::min(next_release_, packet.release);
      held_.push_back(std::move(packet));
    } else {
      packet.header.payload = packet.payload;
      write_counted(packet.header, now);
    }
  }
}

bool RoutedCapture::may_deliver(const FlowKey& key, Time now) {
  if (!delivery_check_.is_dropped(key, now)) return true;
  try_flow(key, now);
  return false;
}

std::set<FlowKey> RoutedCapture::run_timers(Time now) {
  if (now >= next_release_) release(now);
  if (now < delivery_check_.next_check()) return {};
  io_.flush();
  return delivery_check_.check(now, [&](const std::set<FlowKey>& flows) {
    for (const FlowKey& key : flows) try_flow(key, now);
    io_.flush();
  });
}

// Shaped as a probe, which the application ignores should it arrive.
void RoutedCapture::try_flow(const FlowKey& key, Time now) {
  const auto trial = wire::encode(wire::Probe{});
  write_counted({key, 0, 64, trial}, now);
}

void RoutedCapture::write_counted(const UdpPacket& packet, Time now) {
  if (is_in_place()) delivery_check_.on_written(packet.key, now);
  write(packet);
}

// A gateway fragments IPv4 for the next link by itself, but may not do so for IPv6.
void RoutedCapture::write(const UdpPacket& packet) {
  const uint16_t largest =
      packet.key.source.address.is_v4() ? wire::IpBuilder::kLargest : wire::IpBuilder::kSafeV6Size;
  builder_.build(packet, largest,
                 [&](Bytes head, Bytes body) { io_.write_device(tun_.fd.get(), head, body); });
}

}  // namespace fectun
