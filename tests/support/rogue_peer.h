// A peer that holds a valid key, but sends whatever frames it likes.
#pragma once

#include "sim/device.h"
#include "tunnel/engine/engine.h"

namespace fectun::test {

inline FlowKey key_of(const wire::OpenFrame& open) {
  return std::get<wire::ClaimedHeaders>(open.name).key;
}

// One such packet is enough to have its flow probed.
inline constexpr std::array<uint8_t, 8> kRtcp{0x80, 201, 0, 1};

// The engine under test lists it as owning 192.0.2.0/24, and protects ports 10000 to 19999.
class RoguePeer : private Output {
 public:
  explicit RoguePeer(const std::function<void(Policy&)>& adjust = {});

  // An initiation with a right MAC around any Noise message.
  std::vector<uint8_t> wrap_initiation(Bytes noise_message) const;
  // A valid initiation with any payload.
  std::vector<uint8_t> make_initiation(Bytes payload);
  // Takes the keys from the response to the latest initiation, and pings under them.
  void confirm(Bytes datagram);
  void send_raw(Bytes datagram);
  void send_frames(Bytes frames);
  void wait(Duration duration);
  void reload(Policy policy);
  // The frames in one of the engine's datagrams; none if it is not under this peer's keys.
  std::vector<uint8_t> frames_of(Bytes datagram) const;

  template <typename... Frames>
  void send(const Frames&... frames) {
    std::array<uint8_t, wire::kMaxDatagramSize - wire::kTransportOverhead> buffer;
    Writer out(buffer);
    (wire::write(out, frames), ...);
    send_frames(out.written());
  }

  // Makes a probe arrive on the direct path.
  void probe(const FlowKey& key, wire::Token token);

  // Sends a probe with the frame's headers and its tunnel probe. Returns the frame with that proof.
  wire::OpenFrame proven(wire::OpenFrame open);
  // Answers the engine's probe for a flow towards this peer, which is then taken.
  void accept(const FlowKey& key);

  static wire::OpenFrame open(wire::FlowId flow, const char* source = "192.0.2.1",
                              uint16_t port = 10000, const char* destination = "198.51.100.1");

  Engine& engine() { return *engine_; }
  Time now() const { return now_; }
  PeerStatus status() const {
    return whole_status(*engine_->find_peer(engine_->policy().peers.front().name, now_), now_);
  }

  uint8_t path = 0;  // of its next datagrams
  Route route{{*Address::parse("192.0.2.1"), kDefaultPort}, {}};
  std::map<Endpoint, size_t> bytes_from;
  std::map<Endpoint, size_t> bytes_to;
  sim::Device device;
  std::vector<FlowKey> delivered;
  std::vector<std::vector<uint8_t>> datagrams;  // from the engine
  std::vector<std::string> log_lines;

 private:
  void send_datagram(const Route& to, uint8_t tos, Bytes datagram) override;
  void log(Severity /*severity*/, std::string_view line) override { log_lines.emplace_back(line); }

  RandomSource random_ = seeded_random(7);
  KeyPair own_ = generate_key_pair(random_);
  KeyPair victim_ = generate_key_pair(random_);
  Time now_{100s};
  Time deadline_ = kNever;
  std::unique_ptr<Engine> engine_;
  std::optional<noise::Handshake> handshake_;
  noise::TransportKeys keys_;
  wire::ResponderId responder_;
  uint32_t index_ = 0;
  uint32_t number_ = 0;
  wire::ProofId proofs_ = 100;
};

}  // namespace fectun::test
