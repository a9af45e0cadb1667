// What the kernel's relay table does with a packet that leaves a simulated host.
#pragma once

#include <map>
#include <set>

#include "tunnel/base/presence.h"
#include "tunnel/engine/host/device_output.h"
#include "tunnel/wire/protocols.h"

namespace fectun::sim {

class Candidates {
 public:
  struct Verdict {
    bool is_shown = false;
    bool is_first = false;
    bool is_taken = false;
  };

  void start(Time now) { started_ = now; }
  void set_relayed(const RelayedPlace& place, bool relayed) {
    set_presence(relayed_, place, relayed);
  }
  bool is_relayed(const FlowKey& key) const {
    return has_relayed([&](const FlowKey& each) { return each == key; });
  }
  void note_arrival(const FlowKey& key, Time now) { seen_[key.reversed()] = now; }

  // Unlike the kernel, it shows every packet of a candidate.
  Verdict judge(const Policy& policy, const UdpPacket& packet, Time now) {
    const FlowKey& key = packet.key;
    if (is_relayed(key)) return {true, false, true};
    const bool is_on_trial = is_recent(on_trial_, key.source, Candidate::kTrialTime, now);
    const bool is_seen = is_recent(seen_, key, Candidate::kMemory, now);
    const bool may_have_moved =
        has_relayed([&](const FlowKey& each) { return each.destination == key.destination; });
    const bool is_meeting =
        wire::opens_meeting(packet) && !is_recent(others_, key.source, Candidate::kMemory, now);
    const bool is_candidate =
        is_seen || may_have_moved || is_on_trial ||
        has_relayed([&](const FlowKey& each) { return each.source == key.source; }) ||
        policy.relaying_rule(key, key, packet.tos, is_meeting) != nullptr;
    if (!is_candidate) {
      others_[key.source] = now;
      return {};
    }
    seen_[key] = now;
    if (is_seen || (now < started_ + Candidate::kWarmUp && !may_have_moved))
      return {true, false, is_on_trial};
    on_trial_[key.source] = now;
    return {true, true, true};
  }

 private:
  bool has_relayed(auto test) const {
    return std::ranges::any_of(relayed_, test, &RelayedPlace::key);
  }
  // It also forgets what is too old.
  template <typename Key>
  static bool is_recent(std::map<Key, Time>& noted, const Key& key, Duration memory, Time now) {
    std::erase_if(noted, [&](const auto& each) { return now >= each.second + memory; });
    return noted.contains(key);
  }

  Time started_ = kLongAgo;
  std::set<RelayedPlace> relayed_;
  std::map<FlowKey, Time> seen_;
  std::map<Endpoint, Time> on_trial_;
  std::map<Endpoint, Time> others_;
};

}  // namespace fectun::sim
