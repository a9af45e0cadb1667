#include "tests/support/star.h"

#include <fmt/format.h>

namespace fectun::test {

Star::Node::Node(Star& star, const Policy& its_policy, const KeyPair& identity,
                 const Endpoint& endpoint)
    : star_(star),
      endpoint_(endpoint),
      engine_(*this, device_, device_.relaying, std::ref(star.random_), its_policy, identity,
              star.now_) {
  device_.on_deliver = [this](const UdpPacket&) { ++delivered; };
  device_.on_transmit = [this](const UdpPacket& packet, uint32_t /*device*/) {
    star_.transits_.push_back(
        {star_.now_ + 5ms, packet.key, {packet.payload.begin(), packet.payload.end()}, true});
  };
}

void Star::Node::send(const UdpPacket& packet) {
  if (device_.takes(packet.key) && engine_.handle_packet(packet, {}, star_.now_)) return;
  engine_.handle_sighting({packet, {sim::Device::kIndex}}, star_.now_);
}

void Star::Node::send_datagram(const Route& route, uint8_t /*tos*/, Bytes datagram) {
  sent.emplace_back(star_.now_, route.remote);
  if (star_.nodes_.contains(route.remote)) {
    star_.transits_.push_back(
        {star_.now_ + 5ms, {endpoint_, route.remote}, {datagram.begin(), datagram.end()}});
  }
}

Star::Star(size_t peers, Dials dials) : dials_(dials) {
  policy.rules.emplace_back();
  for (size_t spoke = 0; spoke < peers; ++spoke) {
    PeerPolicy& peer = policy.peers.emplace_back();
    peer.name = name_of(spoke);
    peer.public_keys = {keys_.emplace_back(generate_key_pair(random_)).public_key};
    peer.networks = {Network::host(endpoint_of(spoke).address)};
    if (dials == Dials::kHub) peer.endpoints = {{endpoint_of(spoke).address.text()}};
  }
  nodes_[kHub] = std::make_unique<Node>(*this, policy, identity_, kHub);
}

Star::Node& Star::start(size_t spoke) {
  Policy own;
  own.rules = {spokes_rule};
  PeerPolicy& peer = own.peers.emplace_back();
  peer.name = "hub";
  peer.public_keys = {identity_.public_key};
  peer.networks = {Network::host(kHub.address)};
  if (dials_ == Dials::kSpokes) peer.endpoints = {{kHub.address.text()}};
  const Endpoint endpoint = endpoint_of(spoke);
  return *(nodes_[endpoint] = std::make_unique<Node>(*this, own, keys_[spoke], endpoint));
}

void Star::reload() {
  Engine& engine = hub().engine();
  engine.adopt(std::make_shared<Roster>(policy, identity_, engine.roster().get()), now_);
}

void Star::run_for(Duration duration) {
  for (const Time end = now_ + duration; now_ < end;) {
    for (; !transits_.empty() && transits_.front().arrival <= now_; transits_.pop_front()) {
      const Transit& transit = transits_.front();
      const auto to = nodes_.find({transit.key.destination.address, kDefaultPort});
      if (to == nodes_.end()) continue;
      Engine& engine = to->second->engine_;
      if (transit.is_probe) {
        engine.handle_probe({transit.key, 0, 64, transit.bytes}, {sim::Device::kIndex}, now_);
      } else {
        engine.handle_datagram(transit.bytes, {transit.key.source, to->first.address}, 0, now_);
      }
    }
    Time next = end;
    for (const auto& [endpoint, node] : nodes_) {
      next = std::min(next, node->engine_.poll(now_));
      const size_t before = std::exchange(node->sent_before_, node->sent.size());
      node->most_sent = std::max(node->most_sent, node->sent.size() - before);
    }
    if (!transits_.empty()) next = std::min(next, transits_.front().arrival);
    now_ = std::max(next, now_ + 1us);
  }
}

Endpoint Star::endpoint_of(size_t spoke) {
  return {*Address::parse(fmt::format("10.0.{}.{}", spoke / 250, 1 + spoke % 250)), kDefaultPort};
}

UdpPacket Star::packet_for(size_t spoke) {
  // As RTCP, which is probed at once.
  static constexpr std::array<uint8_t, 172> kSpeech{0x80, 200, 0, 42};
  return {{{kHub.address, 10000}, {endpoint_of(spoke).address, 10000}}, 0, 64, kSpeech};
}

}  // namespace fectun::test
