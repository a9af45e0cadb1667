// Looks out for the packets whose digests the peers have sent, among those that arrive directly.
#pragma once

#include <map>

#include "tunnel/engine/admission/recent_tokens.h"
#include "tunnel/engine/host/device_output.h"
#include "tunnel/wire/control_frames.h"

namespace fectun {

// A digest starts the listening, so the first of a flow comes too late for its own packet.
class Listener {
 public:
  struct Match {
    uint32_t peer = 0;
    wire::SeenFrame frame;
  };

  Listener(DeviceOutput& devices, uint64_t hash_seed) : devices_(devices), pairs_(hash_seed) {}

  std::optional<Match> on_digest(uint32_t peer, const wire::DigestFrame& frame, Time now) {
    for (const Listening& each : listenings_of(frame)) {
      if (each.value == 0 || (ends_.size() >= kMostListenings && !ends_.contains(each))) continue;
      if (ends_.insert_or_assign(each, now + kTerm).second) devices_.set_listening(each, true);
    }
    next_sweep_ = std::min(next_sweep_, now + kAfterMatch);
    Pair& pair = pairs_.find_or_add(frame.digest, now);
    pair.peer = peer;
    pair.asked = frame;
    return match(pair, now);
  }

  std::optional<Match> on_packet(const UdpPacket& packet, Time now) {
    Pair& pair = pairs_.find_or_add(wire::digest_of(packet.payload), now);
    pair.arrived_at = packet.key.destination.port;
    return match(pair, now);
  }

  void run_timers(Time now) {
    if (now < next_sweep_) return;
    std::erase_if(ends_, [&](const auto& each) {
      if (now >= each.second) devices_.set_listening(each.first, false);
      return now >= each.second;
    });
    next_sweep_ = ends_.empty() ? kNever : now + kAfterMatch;
  }
  Time next_deadline() const { return next_sweep_; }

 private:
  // A flow that is shown at all sends its next packet within this.
  static constexpr Duration kTerm = Sighting::kMemory + 1s;
  // Another flow may have the same port, and its next digest comes within this.
  static constexpr Duration kAfterMatch = 300ms;
  static constexpr size_t kMostListenings = 4096;

  // A digest and its packet, either of which may be yet to come.
  struct Pair {
    uint32_t peer = 0;
    std::optional<wire::DigestFrame> asked;
    std::optional<uint16_t> arrived_at;
  };

  static std::array<Listening, 3> listenings_of(const wire::DigestFrame& frame) {
    return {{{Listening::Field::kSourcePort, frame.source_port},
             {Listening::Field::kDestinationPort, frame.destination_port},
             {Listening::Field::kLength, frame.length}}};
  }

  std::optional<Match> match(Pair& pair, Time now) {
    if (!pair.asked || !pair.arrived_at) return std::nullopt;
    for (const Listening& each : listenings_of(*pair.asked)) {
      if (const auto end = ends_.find(each); end != ends_.end()) end->second = now + kAfterMatch;
    }
    const Match found{pair.peer, {pair.asked->proof, *pair.arrived_at}};
    pair = {};
    return found;
  }

  DeviceOutput& devices_;
  RecentTokens<Pair> pairs_;
  std::map<Listening, Time> ends_;
  Time next_sweep_ = kNever;
};

}  // namespace fectun
