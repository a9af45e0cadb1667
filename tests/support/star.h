// A hub with many peers, in virtual time. Only those that have been started run, 5 ms away.
#pragma once

#include <deque>

#include "sim/device.h"
#include "tunnel/engine/engine.h"

namespace fectun::test {

class Star {
 public:
  class Node : private Output {
   public:
    Node(Star& star, const Policy& policy, const KeyPair& identity, const Endpoint& endpoint);
    Engine& engine() { return engine_; }
    sim::Device& device() { return device_; }
    // An application's packet, which is shown to the engine unless its flow is taken.
    void send(const UdpPacket& packet);

    std::vector<std::pair<Time, Endpoint>> sent;  // its datagrams
    size_t delivered = 0;
    // In one poll, with the input before it.
    size_t most_sent = 0;

   private:
    friend class Star;

    void send_datagram(const Route& route, uint8_t tos, Bytes datagram) override;
    void log(Severity /*severity*/, std::string_view /*line*/) override {}

    Star& star_;
    Endpoint endpoint_;
    size_t sent_before_ = 0;
    sim::Device device_;
    Engine engine_;
  };

  enum class Dials : uint8_t { kHub, kSpokes };
  Star(size_t peers, Dials dials);

  Node& hub() { return *nodes_.at(kHub); }
  Node& start(size_t spoke);
  void kill(size_t spoke) { nodes_.erase(endpoint_of(spoke)); }
  bool is_up(size_t spoke) { return hub().engine().find_peer(name_of(spoke), now_)->is_up(); }
  // Hands `policy` to the hub.
  void reload();
  void run_for(Duration duration);
  Time now() const { return now_; }

  static Endpoint endpoint_of(size_t spoke);
  // From the hub to that spoke.
  static UdpPacket packet_for(size_t spoke);

  Policy policy;  // the hub's
  Rule spokes_rule;

 private:
  struct Transit {
    Time arrival;
    FlowKey key;
    std::vector<uint8_t> bytes;
    bool is_probe = false;
  };

  static std::string name_of(size_t spoke) { return std::to_string(spoke); }

  inline static const Endpoint kHub{*Address::parse("192.0.2.1"), kDefaultPort};
  Dials dials_;
  RandomSource random_ = seeded_random(1);
  KeyPair identity_ = generate_key_pair(random_);
  std::vector<KeyPair> keys_;
  Time now_{1000s};
  std::deque<Transit> transits_;
  std::map<Endpoint, std::unique_ptr<Node>> nodes_;
};

}  // namespace fectun::test
