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
      if (const auto term = terms_.find(each); term != terms_.end()) {
        term->second.end = now + kTerm;
      } else if (each.value != 0 && terms_.size() < kMostListenings &&
                 counts_[peer] < kMostForPeer) {
        terms_[each] = {now + kTerm, peer};
        ++counts_[peer];
        devices_.set_listening(each, true);
      }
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
    std::erase_if(terms_, [&](const auto& each) {
      if (now < each.second.end) return false;
      devices_.set_listening(each.first, false);
      if (--counts_[each.second.peer] == 0) counts_.erase(each.second.peer);
      return true;
    });
    next_sweep_ = terms_.empty() ? kNever : now + kAfterMatch;
  }
  Time next_deadline() const { return next_sweep_; }

 private:
  // A flow that is shown at all sends its next packet within this.
  static constexpr Duration kTerm = Sighting::kMemory + 1s;
  // Another flow may have the same port, and its next digest comes within this.
  static constexpr Duration kAfterMatch = 300ms;
  static constexpr size_t kMostListenings = 4096;
  static constexpr size_t kMostForPeer = 1024;

  struct Term {
    Time end;
    uint32_t peer = 0;
  };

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
      if (const auto term = terms_.find(each); term != terms_.end())
        term->second.end = now + kAfterMatch;
    }
    const Match found{pair.peer, {pair.asked->proof, *pair.arrived_at}};
    pair = {};
    return found;
  }

  DeviceOutput& devices_;
  RecentTokens<Pair> pairs_;
  std::map<Listening, Term> terms_;
  std::map<uint32_t, size_t> counts_;  // of those, by the peer that began them
  Time next_sweep_ = kNever;
};

}  // namespace fectun
